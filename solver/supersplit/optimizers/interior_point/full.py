"""Steps on all rows and columns of a program, by the augmented system."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.linalg import cost, entries
from supersplit.linalg.dense import gram_costs
from supersplit.linalg.kkt import CG_STEPS, Accuracy, Augmented
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.interior_point.cones import lorentz
from supersplit.optimizers.interior_point.path import Newton, Path
from supersplit.optimizers.interior_point.settings import SETTINGS
from supersplit.presolve.explicit import Explicit
from supersplit.presolve.program import Program

_SPARE = 1e4  # times the worst violation: more slack says nothing of the solution's size
_ROUND_OFF = 1e-12  # of the least slack: a smaller violation stands for none
_NARROW = 1e-6  # of a ball's radius: a start nearer its surface would be lost in rounding
_USUAL_SLACK = 0.25  # the quantile of the slacks that is taken for that size
_FAR = 1e4  # times that size: a first point further out would only bring rounding
_OUTGROWN = 100  # times the start's reach: an x this large was not foreseen, and may be on a ray
_JAMMED = 1e-4  # a step this short has met the boundary far from the central path
_RUNAWAY = 1e8  # times the reach: an x this large has lost the digits that the bounds need
_LEAP = 1e3  # a new start reaches this much further than x has come
_EXHAUSTED = 1e-16  # of the total: a smaller gap is below its rounding
_VECTORS = 5  # a row or a column weighs as much as so many entries, in time and in memory
_HARDER = 10  # times the steps of CG, with no curvature or with columns that are much alike
_BYTES = 100  # for each entry, in all its copies
_LEFT = 0.3  # of the usual residual, or of the tolerance: what a solve may leave in any one row
_RAY_STEPS = 60  # twice what the program of the steepest ray usually takes
_RAY_GAP = 1e-13  # of that program, whose costs and variables are at most 1


def _passes(model: Model) -> float:
    """What a step costs besides its solves; infinite, if there is no room for the copies of A."""
    size = entries.count(model.operator) + _VECTORS * sum(model.operator.shape)
    return SETTINGS.calls * cost.CALL + 3 * cost.COPY * size if cost.fits(_BYTES * size) else np.inf


def least_step_cost(model: Model) -> float:
    """From counts alone. Where many rows of the usual length couple all columns, it is dense."""
    (m, n), count = model.operator.shape, entries.count(model.operator)
    factor, steps = cost.least_gram(count, (m, n)), CG_STEPS
    if entries.overlap(model.operator) and (lengths := model.operator.row_lengths()) is not None:
        lengths = lengths[lengths > 0]
        if lengths.size > n and lengths.size * np.median(lengths) ** 2 >= n**2:
            factor, steps = min(gram_costs(lengths, n)) + cost.cholesky(n), _HARDER * steps
    return _passes(model) + min(factor, 2 * steps * count)


class FullSteps:
    def __init__(self, model: Model, program: Program, options: Options) -> None:
        self.model, self.program, self.options = model, program, options
        self.explicit = Explicit(program)
        self.cg_steps = CG_STEPS * (
            _HARDER if program.is_linear or entries.overlap(model.operator) else 1
        )

    @cached_property
    def cost(self) -> float:
        """Of a step. With second-order cones, each step forms the rows anew."""
        merged = self.explicit.merged_rows
        rows: float = cost.COPY**2 * (merged.matrix.entries + self.program.h.size)
        solves = merged.cheapest(self.options.preconditioner, self.cg_steps)[1]
        return _passes(self.model) + solves + rows * bool(self.program.blocks)

    @property
    def is_quick(self) -> bool:
        return self.cost <= 2 * cost.MOMENT

    def start(self, x: Array, duals: Duals | None) -> Path:
        """Only a search for feasibility begins near x, unless that is far out."""
        origin = self.model.x.clip(np.zeros_like(x))
        reach = self._reach(origin)
        if self.program.elastic and self._size(x := self.model.x.clip(x)) <= _FAR * reach:
            return self._centred(x, self._reach(x))
        return self._centred(origin, reach)

    def _reach(self, x: Array) -> float:
        """How far from x a solution may be, in the scaled variables."""
        program, explicit, rows = self.program, self.explicit, self.explicit.row_scale
        v = self._lifted(x)
        slack = (program.h - program.G @ v) * rows
        slack[program.equations], widest = -np.abs(slack[program.equations]), 0.0
        for first, last, width in program.blocks:
            cones = slack[first:last].reshape(-1, width)
            widest = max(widest, _NARROW * float(cones[:, 0].max()))
            cones[:] = cones[:, :1] - np.linalg.norm(cones[:, 1:], axis=1, keepdims=True)
        misses = np.abs(program.F @ v - program.f) * explicit.square_scale
        worst = max(-slack.min(initial=0), misses.max(initial=0))
        slack = slack[(slack > 0) & ~explicit.stand_ins]
        worst *= worst > _ROUND_OFF * slack.min(initial=np.inf) or not slack.size
        slack = slack[slack < (_SPARE * worst or np.inf)]
        return (
            float(max(worst, widest, np.quantile(slack, _USUAL_SLACK) if slack.size else 0)) or 1.0
        )

    def _centred(self, x: Array, reach: float) -> Path:
        """Near x, and `reach` inside all cones."""
        program, explicit, space = self.program, self.explicit, self.model.x
        rows, units = explicit.row_scale, explicit.column_scale
        margin = np.minimum(reach * units[: program.n], (space.upper - space.lower) / 2)
        v = self._lifted(np.clip(x, space.lower + margin, space.upper - margin))
        slope = np.abs(program.pulled(program.gradient(v)) * units).max()
        bend = reach * np.max(explicit.P.diagonal() * units**2)
        bend = max(bend, reach * np.max(explicit.square_scale**-2, initial=0))
        barrier = reach * (max(slope, bend) or 1.0)

        s, z = program.h - program.G @ v, np.zeros(program.h.size)
        s[program.equations] = 0.0
        at = program.inequalities
        least = reach / rows[at]
        own = program.pieces[0].own
        least[own[own >= at.start] - at.start] = 0.0  # x is inside its box, and stays there
        s[at] = np.maximum(s[at], least)
        z[at] = barrier / s[at]
        for first, last, width in program.blocks:
            cones = s[first:last].reshape(-1, width)
            length = np.linalg.norm(cones[:, 1:], axis=1)
            cones[:, 0] = np.maximum(cones[:, 0], 2 * length + reach / rows[first:last:width])
            z[first:last] = (
                np.c_[cones[:, 0], -cones[:, 1:]] * barrier / lorentz(cones) ** 2
            ).ravel()
        everything = np.ones(s.size, np.bool_), np.ones(program.n, np.bool_)
        return Path(v, s, z, program.F @ v - program.f, *everything, reach)

    def _lifted(self, x: Array) -> Array:
        return self.program.lifted(x, self.model.operator.matvec(x))

    def size(self, path: Path) -> float:
        return self._size(path.v[: self.program.n])

    def _size(self, x: Array) -> float:
        """In the scaled variables."""
        return float(np.abs(x / self.explicit.column_scale[: x.size]).max())

    def residuals(self, newton: Newton, path: Path) -> tuple[Array, Array]:
        return newton.primal * self.explicit.row_scale, newton.dual * self.explicit.column_scale

    def step(self, newton: Newton, path: Path) -> None:
        """A path that has outgrown its start ends, if there is a ray, or starts further out."""
        size = self.size(path) / path.reach
        lost = size > _RUNAWAY or path.length < _JAMMED or path.idle + 1 >= SETTINGS.patience
        if self.program.elastic or not (lost and size > _OUTGROWN and self._drifts(newton, path)):
            path.precise |= path.idle >= SETTINGS.idle_steps
            self._advance(newton, path, self.is_quick or path.precise)
            path.finished |= 0 < newton.gap < _EXHAUSTED * abs(self.program.value(path.v))
        elif self.steepest_ray.any():
            path.finished = True
        else:
            origin = self.model.x.clip(np.zeros(self.program.n))
            fresh = self._centred(origin, _LEAP * size * path.reach)
            vars(path).update(vars(fresh), steps=path.steps)

    def _drifts(self, newton: Newton, path: Path) -> bool:
        """Whether the multipliers fail to hold x back: they leave more than the gap unbalanced."""
        w = np.r_[path.v[: self.program.n], path.v[self.program.y.stop :]]
        return abs(float(newton.dual @ w)) > newton.gap

    def _advance(self, newton: Newton, path: Path, exact: bool) -> None:
        """Unless it is `exact`, a step is only as accurate, and aims only as low, as is needed."""
        program, explicit = self.program, self.explicit
        rows, units = explicit.row_scale, explicit.column_scale
        primal = _usual(path.v[: program.n] / units[: program.n]) or path.reach
        dual = _usual(np.r_[path.z / rows, path.misses / explicit.square_scale])
        dual = dual or _usual(newton.dual * units) or 1.0
        balance = (primal / dual) ** 0.5
        row_units = [cone.units(rows[cone.at] / balance) for cone in newton.cones]
        row_units.append(explicit.square_scale / balance)
        merged = explicit.merged_rows
        if program.blocks:
            merged, earlier = (
                explicit.merged(newton.rows),
                path.factors.get("matrix", merged.matrix),
            )
            merged.matrix.inherit(earlier)
            path.factors["matrix"] = merged.matrix
        scales, accuracy = (
            (np.concatenate(row_units), units * balance),
            self._accuracy(newton, path),
        )
        way = self.options.preconditioner, path.cg_steps or self.cg_steps
        system = Augmented(merged, newton.weights, *scales, accuracy, exact, *way)
        least_gap = SETTINGS.enough * self.options.gap * abs(program.value(path.v))
        newton.take(newton.step(system.solve, 0.0 if exact else least_gap), path)
        path.cg_steps, path.solver = system.cg_steps, system.name
        path.v[: program.n] = self.model.x.clip(path.v[: program.n])
        path.v[program.y] = self.model.operator.matvec(path.v[: program.n])

    def _accuracy(self, newton: Newton, path: Path) -> Accuracy:
        explicit, (primal, dual) = self.explicit, self.residuals(newton, path)
        rows, count = np.zeros(newton.weights.size), self.program.inequalities.stop
        least = (self.options.tolerance or 0.0) / self.program.m**0.5
        rows[:count] = _LEFT * np.maximum(_usual(primal) / explicit.row_scale[:count], least)
        columns = _LEFT * _usual(dual) / explicit.column_scale
        return Accuracy(rows, columns, newton.gap / (newton.degree or 1))

    def ray(self, path: Path) -> Array:
        """Zeros, if there is none."""
        grown = self.size(path) > _OUTGROWN * path.reach
        return self.steepest_ray if grown else np.zeros(self.program.n)

    @cached_property
    def steepest_ray(self) -> Array:
        """By a linear program of its own. Zeros, if there is none."""
        model = self.explicit.recession
        if not model.objectives[0].term.gradient(model.x.lower).any():
            return np.zeros(self.program.n)
        search = FullSteps(model, Program(model), Options(gap=_RAY_GAP))
        path = search.start(np.zeros(model.x.size), None)
        d, least = path.v[: model.x.size], np.inf
        with suppress(BreakdownError):
            for _ in range(_RAY_STEPS):
                newton = Newton(search.program, path)
                if (error := newton.gap + float(np.abs(newton.primal).max())) < least:
                    d, least = path.v[: model.x.size], error
                if error < _RAY_GAP:
                    break
                search._advance(newton, path, exact=True)
        try:
            return self.explicit.sharpened(d)
        except BreakdownError:
            return np.zeros(self.program.n)


def _usual(values: Array) -> float:
    return float(np.linalg.norm(values)) / values.size**0.5 if values.size else 0.0
