"""Seeded small problems whose truth is planted, and a judge of what a solver says of them.

A problem is built well scaled, around a point with its multipliers, a Farkas vector or a ray. Its
data are short binary fractions, and it is then scaled by powers of two. So the truth holds exactly
in floating point, even where the problem is degenerate.

A wild problem gives that up: its data are any floats. Its solution, slacks and multipliers are
spread too, which no scaling undoes; or all its bounds are 0. Its far starts reach 1e12.

Unless a problem is plain, it may also be in tiny or huge units, be rounded to float32, or have its
terms written as Python functions; and its A is written in any of the ways in FORMS.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit.operators import Composition, Diagonal, Scaled, Stack

FAMILIES = ("linear", "quadratic", "least-squares", "lasso", "ball")
# A capped problem would be unbounded, but for large bounds that are below ABSENT, and so are real.
SHARES = {"optimal": 0.7, "infeasible": 0.16, "unbounded": 0.11, "capped": 0.03}
LOOSE = "capped", "rounded"  # the truths whose optimum is only bounded above
ABSENT = 1e19
OCTAVES = 40  # twelve orders of magnitude
CLOSING = 4.0  # the multiplier of the row that balances all others; it keeps that row's size near 1
ROUNDING = 1e-9  # the share of a sum's terms by which two ways to work it out may differ
NEAR_ZERO = 1e-6  # in units of the well-scaled cost: no relative gap is asked of less
FAR_OCTAVES = -40, 25  # further shifts of the units; any higher, and a bound would stand for none
FAR_SHARE, SINGLE_SHARE, CUSTOM_SHARE = 0.25, 0.2, 0.2


def _halves(A, axis, forms):
    parts = np.array_split(A, min(2, A.shape[axis]), axis)
    direction = ("vertical", "horizontal")[axis]
    return Stack([form(part) for form, part in zip(forms, parts, strict=False)], direction)


def _weighted(A):
    rows, columns = (2.0 ** (np.arange(size) % 5 - 2) for size in A.shape)
    inner = (A / rows[:, None] / columns).astype(A.dtype)
    return Composition([Diagonal(rows), sp.csr_array(inner), Diagonal(columns)])


FORMS = {
    "dense": np.array,
    "sparse": sp.csr_array,
    "operator": aslinearoperator,
    "by columns": sp.csc_array,
    "vertical": lambda A: _halves(A, 0, [sp.csr_array, np.array]),
    "horizontal": lambda A: _halves(A, 1, [sp.csr_array, sp.csr_array]),
    "half stored": lambda A: _halves(A, 0, [aslinearoperator, sp.csr_array]),
    "scaled": lambda A: Scaled(A / -4, -4),
    "weighted": _weighted,
}


@dataclass(frozen=True)
class Draw:
    """A problem, and the truth about it.

    Attributes:
        problem: its options hold the start, if that is far away.
        stated: the same problem, with no term written in Python.
        A: its entries, dense, whether it stores them or not.
        truth: a key of SHARES; or "rounded", if it was optimal before it was rounded to float32.
        x: a point of the sets on x. It is feasible unless none is, and optimal if truth says so.
        least: the optimum; inf if infeasible, -inf if unbounded; if capped or rounded, an upper
            bound of it.
        unit: what a cost of 1 in the well-scaled problem has become.
        traits: how it is written.
    """

    problem: ss.Problem
    stated: ss.Problem
    A: np.ndarray
    family: str
    truth: str
    x: np.ndarray
    least: float
    unit: float
    traits: tuple[str, ...]

    def __str__(self):
        size = "{} x {}".format(*self.A.shape)
        start = ["far start"] if "start" in self.problem.options else []
        return ", ".join([self.family, self.truth, size, *self.traits, *start])


class _Plant:
    """The well-scaled problem. Each part of A is a block of y: `rows`, `fit`, `l1` or `ball`."""

    def __init__(self, rng, family, wild):
        self.rng, self.family, self.wild = rng, family, wild
        self.decades = rng.choice([0, 1, 3]) if wild else 0
        self.homogeneous = wild and rng.random() < 0.1
        self.fitted = family in ("least-squares", "lasso")
        self.truth = str(rng.choice(list(SHARES), p=list(SHARES.values())))
        if self.fitted and self.truth != "infeasible":  # a sum of squares has a floor
            self.truth = "optimal"
        n = self.n = int(np.exp(rng.uniform(np.log(2), np.log(41))))
        self.density, self.degenerate = rng.choice([0.3, 0.6, 1.0]), rng.random() < 0.35
        self.even_columns = rng.random() < 0.3  # only then can a norm lie on x itself
        self.bare = family != "linear" and self.truth == "optimal" and rng.random() < 0.25
        self.x, self.ray = self.normal(n) * (rng.random(n) < 0.7), np.zeros(n)
        self.x *= self.spread(n) * (not self.homogeneous)
        if self.truth in ("unbounded", "capped"):
            self.ray[1:] = self.normal(n - 1) * (rng.random(n - 1) < 0.5)
            self.ray[0] = 1.0
        self.parts, self.bounds = {}, {}
        self.root = self.matrix(rng.integers(1, n + 3) if family == "quadratic" else 0, 1.0)
        normals = self.constraints()
        if self.truth == "infeasible":
            self.contradict(normals)
        self.cost = self.objectives(normals if self.truth == "optimal" else self.normal(n))

    def normal(self, *shape):
        values = self.rng.standard_normal(shape)
        return values if self.wild else np.round(256 * values) / 256

    def spread(self, *shape):
        return 10 ** self.rng.uniform(-self.decades, self.decades, shape) if self.wild else 1.0

    def positive(self, *shape):
        return 0.125 + np.abs(self.normal(*shape))

    def matrix(self, rows, level):
        """A share `level` of its rows do not change along the ray."""
        rng, n = self.rng, self.n
        entries = self.normal(rows, n) * (rng.random((rows, n)) < self.density)
        entries[np.arange(rows), rng.integers(n, size=rows)] = self.positive(rows)
        if self.degenerate and rows > 2:  # a repeated column, a dependent row, and an empty one
            entries[:, -1] = entries[:, 0]
            entries[0], entries[-1] = entries[1] - entries[2] / 2, 0.0
        entries[:, 0] -= (rng.random(rows) < level) * (entries @ self.ray)
        return entries

    def box(self, name, z, along):
        """Put bounds around z that leave the direction `along` open. Returns the multipliers."""
        rng, size = self.rng, z.size
        side = rng.choice([-1, 0, 1], size, p=[0.35, 0.45, 0.2])
        equal = (rng.random(size) < rng.choice([0, 0.05 if name == "x" else 0.4])) & (side != 0)
        absent = rng.random((2, size)) < rng.choice([0.1, 0.5, 1.0])
        slacks = self.positive(2, size) * self.spread(2, size)
        lower, upper = z + [[-1], [1]] * np.where(absent | self.homogeneous, np.inf, slacks)
        lower = np.where(along < 0, -np.inf, np.where((side < 0) | equal, z, lower))
        upper = np.where(along > 0, np.inf, np.where((side > 0) | equal, z, upper))
        self.bounds[name] = lower, upper
        sizes = self.positive(size) * self.spread(size)
        return side * sizes * (rng.random(size) >= 0.4 * self.degenerate)

    def constraints(self):
        """Returns the sum of the sets' normals at x, each times its multiplier."""
        rng, normals = self.rng, np.zeros(self.n)
        if not self.bare:
            rows = self.parts["rows"] = self.matrix(rng.integers(1, 2 * self.n + 1), 0.5)
            on_x = self.box("x", self.x, self.ray)
            if self.truth == "optimal" and not self.fitted and rng.random() < 0.25:
                on_x *= np.where(self.x == 0, 2.0 ** rng.integers(0, 30, self.n), 1)  # penalties
            normals += on_x + rows.T @ self.box("rows", rows @ self.x, rows @ self.ray)
        if self.family == "ball":
            rows = np.eye(self.n)
            if self.bare or not self.even_columns or self.ray.any():
                rows = self.parts["ball"] = self.matrix(rng.integers(1, 2 * self.n + 1), 1.0)
            outward = self.positive(len(rows)) * rng.choice([-1, 1], len(rows))
            # Rounded up, so that x is inside.
            self.ball = rows @ self.x - outward, np.linalg.norm(outward) * (1 + 2.0**-50)
            normals += rows.T @ outward
        elif self.bare and not self.fitted:  # A needs a row
            self.parts["free"] = self.matrix(1, 0.0)
        return normals

    def contradict(self, normals):
        """Add the row that makes the multipliers a Farkas vector, with a bound that x misses."""
        row = -normals / CLOSING
        self.parts["rows"] = np.vstack([self.parts["rows"], row])
        lower, upper = self.bounds["rows"]
        missed = row @ self.x - self.positive()
        self.bounds["rows"] = np.append(lower, -np.inf), np.append(upper, missed)

    def objectives(self, normals):
        """Make the gradient at x minus `normals`, or fall along the ray. Returns the cost."""
        rng, n = self.rng, self.n
        if not self.fitted:
            cost = -normals - self.root.T @ (self.root @ self.x)
            if self.ray.any():
                cost[0] -= cost @ self.ray + self.positive()
            return cost
        if self.family == "lasso":
            self.shrinkage = float(self.positive())
            inner = np.clip(self.normal(n) / 2, -1, 1)
            normals = normals + self.shrinkage * np.where(self.x == 0, inner, np.sign(self.x))
            if not self.even_columns:
                self.parts["l1"] = np.eye(n)
        fit = self.matrix(rng.integers(1, 2 * n + 1), 0.0)
        residual = self.normal(len(fit))
        if normals.any() or rng.random() < 0.5:
            fit = np.vstack([fit, -(normals + fit.T @ residual) / CLOSING])
            residual = np.append(residual, CLOSING)
        else:  # the data can be met, and the optimum is 0
            residual[:] = 0
        self.parts["fit"], self.data = fit, fit @ self.x - residual
        return None


def draw(seed, scaled=True, wild=False, plain=False):
    """Problem number `seed`; or, if not `scaled`, the well-scaled problem that it is made from."""
    rng = np.random.default_rng(seed)
    plant = _Plant(rng, FAMILIES[seed % len(FAMILIES)], wild)
    more, plain = np.random.default_rng([seed, 1]), plain or not scaled
    far = not plain and more.random() < FAR_SHARE
    shifts = dict(zip(("x", "y", "cost"), far * more.choice(FAR_OCTAVES, 3), strict=True))

    def scales(size, even, of="y"):
        width = 0 if even else rng.choice([0, OCTAVES // 4, OCTAVES // 2, OCTAVES])
        first = rng.integers(OCTAVES - width + 1) - OCTAVES // 2 + shifts[of]
        first += rng.random() if wild else 0
        return 2.0 ** (scaled * (first + rng.integers(width + 1, size=size)))

    # An entry of x, or of a part of y, is that of the well-scaled problem times its unit.
    units = {name: scales(len(rows), name != "rows") for name, rows in plant.parts.items()}
    units["x"], unit = scales(plant.n, plant.even_columns, "x"), float(scales(1, True, "cost")[0])
    A = np.vstack([units[name][:, None] * rows for name, rows in plant.parts.items()]) / units["x"]
    names = np.repeat(list(plant.parts), [len(rows) for rows in plant.parts.values()])
    blocks = [ss.Block(name, "y", names == name) for name in plant.parts]
    constraints, reach = _boxes(plant, units, scaled)
    if plant.family == "ball":
        (center, radius), on = plant.ball, "ball" if "ball" in units else "x"
        constraints.append(ss.Ball(center * units[on], radius=radius * units[on][0], on=on))
    x, stored, options = plant.x * units["x"], bool(rng.random() < 0.5), {}
    if rng.random() < 0.25:
        options["start"] = 10 ** rng.uniform(2, 8) * rng.standard_normal(plant.n) * units["x"]
        if wild and rng.random() < 0.5:
            options["start"] = np.full(plant.n, 1e12)
    form = ["dense", "sparse"][rng.integers(2)] if stored else "operator"
    form = form if plain else str(more.choice(list(FORMS)))
    objectives = _objectives(plant, units, unit)
    solvable = not plain and plant.truth == "optimal"
    single, custom = solvable & (more.random(2) < [SINGLE_SHARE, CUSTOM_SHARE])
    if single:
        A = A.astype(np.float32)
    given, A = FORMS[form](A), A.astype(float)
    if single:
        entries = {"x": x, "rows": A[names == "rows"] @ x}
        constraints = [_rounded(t, entries[t.on]) if t.kind == "box" else t for t in constraints]
    problem = stated = ss.Problem(given, constraints, objectives, blocks=blocks, options=options)
    if custom:
        terms = [[_in_python(placed.term) for placed in own] for own in _placed(stated.model)]
        problem = ss.Problem(given, *terms, blocks=blocks, options=options)
    traits = {form: True, "far units": far, "float32": single, "custom terms": custom}
    traits = tuple(name for name, holds in traits.items() if holds)
    drawn = Draw(problem, stated, A, plant.family, plant.truth, x, np.inf, unit, traits)
    if plant.truth == "infeasible":
        return drawn
    least = total(drawn, x)[0]
    if single:
        least = np.inf if proximity(drawn, x) else least
        return dataclasses.replace(drawn, truth="rounded", least=least)
    if plant.ray.any():
        least += reach * unit * (plant.cost @ plant.ray)
    truth = "unbounded" if np.isinf(least) else plant.truth
    return dataclasses.replace(drawn, truth=truth, least=least)


def _placed(model):
    return model.sets(), model.objectives


def _rounded(box, z):
    """In float32. An equation goes to the nearest number, and any other bound keeps z inside."""
    sides = []
    for sign, bound in ((-1, box.lower), (1, box.upper)):
        wide = sign * np.maximum(sign * bound, sign * z)
        near = wide.astype(np.float32)
        outer = np.where(sign * near < sign * wide, np.nextafter(near, sign * np.inf), near)
        sides.append(np.where(box.lower == box.upper, z.astype(np.float32), outer))
    return ss.Box(*sides, on=box.on)


def _in_python(term):
    """A ball or a smooth objective, as a user would write it."""
    if term.kind == "ball":
        return ss.CustomSet(term.project, on=term.on)
    if term.kind in ("box", "l1"):
        return term
    sign = term.sign
    functions = lambda z: sign * term.value(z), lambda z: sign * term.gradient(z)
    return ss.CustomObjective(*functions, weight=term.weight, on=term.on)


def _boxes(plant, units, scaled):
    """The boxes, often with a large number for "no bound", and how far they let the ray go."""
    rng, boxes, reach = plant.rng, [], np.inf
    large = 10.0 ** rng.integers(6, 21) if rng.random() < 0.5 and scaled else np.inf
    if plant.truth == "capped":
        large = 10.0 ** rng.integers(6, 10) if scaled else 1e3
    for name, bounds in plant.bounds.items():
        rows = units[name][:, None] * plant.parts.get(name, np.eye(plant.n))
        z, along, sides = rows @ plant.x, rows @ plant.ray, []
        for sign, bound in zip((-1, 1), bounds, strict=True):
            written = np.where(large > 10 * np.maximum(np.abs(z), units[name]), large, np.inf)
            ahead = sign * along > 0
            if plant.truth == "unbounded" and large < ABSENT:
                written[ahead] = np.inf
            elif plant.truth == "capped":
                reach = ((sign * written - z)[ahead] / along[ahead]).min(initial=reach)
            sides.append(np.where(np.isinf(bound), sign * written, bound * units[name]))
        boxes.append(ss.Box(*sides, on=name))
    return boxes, reach


def _objectives(plant, units, unit):
    if plant.fitted:
        weight = unit * plant.data.size / 2 / units["fit"][0] ** 2
        terms = [ss.SquaredDeviation(plant.data * units["fit"], weight=weight, on="fit")]
        if plant.family == "lasso":
            on = "l1" if "l1" in units else "x"
            terms.append(ss.L1Norm(weight=unit * plant.shrinkage / units[on][0], on=on))
        return terms
    cost, raised = unit * plant.cost / units["x"], bool(plant.rng.random() < 0.2)
    terms = [ss.Linear(-cost if raised else cost, maximize=raised, on="x")]
    if plant.family == "quadratic":
        root = plant.root / units["x"]
        form = [np.array, sp.csr_array][plant.rng.integers(2)]
        terms.append(ss.Quadratic(form(unit * root.T @ root), on="x"))
    return terms


def _entries(drawn, term, x):
    """The entries that a term is on, and the sizes of the sums that give them."""
    region = drawn.problem.regions[term.target]
    rows = (np.eye(x.size) if region.space == "x" else drawn.A)[region.index]
    return rows @ x, np.abs(rows) @ np.abs(x)


def total(drawn, x):
    """The total at x, and how much of it may be rounding."""
    value = size = 0.0
    for term in drawn.stated.objectives:
        z, sums = _entries(drawn, term, x)
        if term.kind == "linear":
            own = (-1 if term.maximize else 1) * term.coefficients @ z
            terms = np.abs(term.coefficients) @ sums
        elif term.kind == "quadratic":
            own, terms = z @ term.matrix @ z / 2, sums @ abs(term.matrix) @ sums
        elif term.kind == "l1":
            own, terms = np.abs(z).sum(), sums.sum()
        else:
            own = np.mean((z - term.reference) ** 2)
            terms = own + 2 * np.mean((np.abs(z - term.reference) + ROUNDING * sums) * sums)
        value, size = value + term.weight * own, size + term.weight * terms
    return float(value), ROUNDING * float(size)


def proximity(drawn, x):
    """dist(x, C) + dist(Ax, Q), less all that the rounding of Ax could account for."""
    squares = {"x": 0.0, "y": 0.0}
    for term in drawn.stated.constraints:
        z, sums = _entries(drawn, term, x)
        error = x.size * np.finfo(float).eps * sums
        if term.kind == "ball":
            excess = np.linalg.norm(z - term.center) - term.radius - np.linalg.norm(error)
        else:
            below = np.where(term.lower > -ABSENT, term.lower - z, 0)
            excess = np.maximum(below, np.where(term.upper < ABSENT, z - term.upper, 0)) - error
        squares[drawn.problem.regions[term.target].space] += np.sum(np.maximum(excess, 0) ** 2)
    return float(np.sqrt(squares["x"]) + np.sqrt(squares["y"]))


def has_verdict(result):
    return result.status == "infeasible" or result.reason in ("converged", "unbounded")


def contradictions(drawn, result):
    """What the result says that is false, as sentences. A tolerance may do what it allows."""
    found, tolerance = [], result.options["tolerance"] * (1 + ROUNDING)
    value, rounding = total(drawn, result.x)
    planted_rounding = total(drawn, drawn.x)[1] + ROUNDING * abs(drawn.least)
    if result.status == "feasible" and not (away := proximity(drawn, result.x)) <= tolerance:
        found.append(f"feasible at proximity {away:.3g}, with tolerance {tolerance:.3g}")
    if result.status == "infeasible":
        away, margin = proximity(drawn, drawn.x), result.certificate.margin
        if away * (1 + 1e-6) < max(tolerance, margin) or drawn.truth != "infeasible":
            found.append(
                f"infeasible by {margin:.3g}, with tolerance {tolerance:.3g}, but the planted "
                f"point has proximity {away:.3g}"
            )
    if not abs(result.total - value) <= rounding + ROUNDING * drawn.unit:
        found.append(f"total {result.total:.9g}, but x has {value:.9g}")
    if result.reason == "unbounded" and drawn.truth not in LOOSE and drawn.least > -np.inf:
        found.append("unbounded, but the total has a floor")
    if result.reason == "unbounded" and not _is_ray(drawn, result.ray):
        found.append("unbounded, but the ray leaves a set or does not descend")
    if result.bound is not None:
        slack = ROUNDING * drawn.unit + (planted_rounding if np.isfinite(drawn.least) else 0)
        if not result.bound <= drawn.least + slack:
            found.append(f"bound {result.bound:.9g}, but {drawn.least:.9g} can be reached")
    if result.reason == "converged" and not value <= drawn.least + _allowance(drawn, result, value):
        found.append(f"converged at {value:.9g}, but {drawn.least:.9g} can be reached")
    return found


def _is_ray(drawn, ray):
    """A capped problem may have another ray than the one that was capped."""
    for term in drawn.stated.constraints:
        z, sums = _entries(drawn, term, ray)
        ahead = 0.0 if term.kind == "ball" else np.where(z > 0, term.upper, -term.lower)
        if ((np.abs(z) > ROUNDING * sums) & (ahead < ABSENT)).any():
            return False
    linear, *curved = drawn.stated.objectives
    if linear.kind != "linear":
        return False
    flat = all((abs(t.matrix @ ray) <= ROUNDING * abs(t.matrix) @ abs(ray)).all() for t in curved)
    return flat and (-1 if linear.maximize else 1) * linear.coefficients @ ray < 0


def _allowance(drawn, result, value):
    allowed = result.options["gap"] * abs(value) + NEAR_ZERO * drawn.unit
    first = drawn.stated.objectives[0]
    if drawn.least == 0 and first.kind == "squared-deviation":  # data met to the tolerance
        allowed += first.weight * result.options["tolerance"] ** 2 / first.reference.size
    return allowed


def is_lax(drawn, result):
    """Whether only its tolerance makes the result true: it is over 1% better than is possible."""
    value = total(drawn, result.x)[0]
    gained = drawn.least - value > 0.01 * abs(value) + NEAR_ZERO * drawn.unit
    return result.status == "feasible" and drawn.truth not in LOOSE and gained
