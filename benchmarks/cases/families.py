"""Large problems of usual kinds, drawn from a seed: `draw(family, seed, scale)`.

They are plain arrays, so that the peers can take them where supersplit is not installed. The number
of entries grows in proportion to `scale`. The order of the random draws is part of each recipe.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)
FAMILIES = {}


@dataclass(frozen=True)
class Instance:
    """Minimise c·x + x·Px / 2 + l1 ‖x‖₁ + ‖Ax - target‖², with the terms that are given.

    x lies in `x_box`, and Ax in `y_box` and in `ball`. A box is (lower, upper), and the ball is
    (centre, radius).
    """

    A: Any
    x_box: tuple = FREE
    y_box: tuple = FREE
    ball: tuple | None = None
    c: Any = None
    P: Any = None
    l1: float | None = None
    target: Any = None

    def judge(self, x):
        """The objective at x and its distance from the sets, by NumPy alone."""
        y, total = self.A @ x, 0.0
        if self.c is not None:
            total += self.c @ x
        if self.P is not None:
            total += 0.5 * x @ (self.P @ x)
        if self.l1 is not None:
            total += self.l1 * np.linalg.norm(x, 1)
        if self.target is not None:
            total += np.linalg.norm(y - self.target) ** 2
        gaps = [np.linalg.norm(z - z.clip(*box)) for z, box in ((x, self.x_box), (y, self.y_box))]
        if self.ball is not None:
            centre, radius = self.ball
            gaps.append(max(0.0, np.linalg.norm(y - centre) - radius))
        return {"total": float(total), "distance": float(sum(gaps))}

    def problem(self):
        import supersplit as ss

        boxes = {"x": self.x_box, "y": self.y_box}
        constraints = [ss.Box(*box, on=on) for on, box in boxes.items() if box is not FREE]
        if self.ball is not None:
            constraints.append(ss.Ball(self.ball[0], radius=self.ball[1], on="y"))
        objectives = []
        if self.c is not None:
            objectives.append(ss.Linear(self.c, on="x"))
        if self.P is not None:
            objectives.append(ss.Quadratic(self.P, on="x"))
        if self.l1 is not None:
            objectives.append(ss.L1Norm(on="x", weight=self.l1))
        if self.target is not None:  # the term is a mean, and the instance has a sum
            objectives.append(ss.SquaredDeviation(self.target, on="y", weight=self.target.size))
        return ss.Problem(self.A, constraints, objectives)


def draw(family, seed, scale=1.0):
    return FAMILIES[family](np.random.default_rng(seed), scale)


def family(recipe):
    FAMILIES[recipe.__name__] = recipe
    return recipe


def sprinkle(rng, values, shape):
    """These values at random places of a sparse matrix. Those that meet are added."""
    places = tuple(rng.integers(length, size=values.size).astype(np.int32) for length in shape)
    return sp.coo_array((values, places), shape).tocsr()


def spikes(rng, size, share):
    """A normal vector, of which about this share is kept."""
    heights = rng.standard_normal(size)
    return np.where(rng.random(size) < share, heights, 0.0)


def edges(side):
    """The differences along the edges of a square grid: first down, then across."""
    line = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    same = sp.eye_array(side)
    return sp.vstack([sp.kron(line, same), sp.kron(same, line)], format="csr")


def joined(*pieces):
    """One vector from (value, length) pairs."""
    return np.concatenate([np.full(length, value, float) for value, length in pieces])


def diagonal(*pieces):
    return sp.diags_array(joined(*pieces), format="csr")


def shrunk_fit(A, target, share):
    """A lasso whose weight is this share of the least at which x = 0 is the answer."""
    return Instance(A, target=target, l1=share * 2 * np.linalg.norm(target @ A, np.inf))


@family
def transport(rng, scale):
    """Move masses between two sets of points in the unit square, at the squared distance."""
    count = int(500 * math.sqrt(scale))
    sources, sinks = rng.random((2, count, 2))
    sent, received = rng.uniform(1, 2, (2, count))
    masses = np.concatenate([sent, received * sent.sum() / received.sum()])
    each, together = sp.eye_array(count), np.ones((1, count))
    A = sp.vstack([sp.kron(each, together), sp.kron(together, each)], format="csr")
    cost = np.square(sources[:, np.newaxis] - sinks).sum(axis=-1)
    return Instance(A, POSITIVE, (masses, masses), c=cost.ravel())


@family
def flow(rng, scale):
    """The cheapest flow on a grid with arcs both ways. A random flow sets the nodes' balances."""
    incidence = edges(int(220 * math.sqrt(scale))).T
    A = sp.hstack([incidence, -incidence], format="csr")
    arcs = A.shape[1]
    capacities = rng.uniform(1, 5, arcs)
    balances = A @ (0.6 * (rng.random(arcs) * capacities))
    return Instance(A, (0, capacities), (balances, balances), c=rng.uniform(1, 10, arcs))


@family
def cover(rng, scale):
    """A set cover, relaxed, in which a set has ten items on average."""
    items, sets = int(10_000 * scale), int(100_000 * scale)
    A = sprinkle(rng, np.ones(10 * sets), (items, sets))
    return Instance(A, (0, 1), (1, np.inf), c=rng.uniform(1, 10, sets))


@family
def lasso(rng, scale):
    """Sparse regression on sparse features."""
    samples, features = int(20_000 * scale), int(100_000 * scale)
    A = sprinkle(rng, rng.standard_normal(20 * features), (samples, features))
    signal = A @ spikes(rng, features, 0.02)
    return shrunk_fit(A, signal + rng.normal(0, 0.1, samples), 0.01)


@family
def dense_lasso(rng, scale):
    """Sparse regression on dense features, each correlated with the next."""
    samples, features = 1500, int(10_000 * scale)
    A = rng.standard_normal((samples, features))
    A[:, 1:] = A[:, 1:] + 0.7 * A[:, :-1]
    signal = A @ spikes(rng, features, 150 / features)
    return shrunk_fit(A, signal + rng.standard_normal(samples), 0.02)


@family
def nonnegative(rng, scale):
    """Least squares with x >= 0, on a matrix with no negative entry."""
    samples, features = int(100_000 * scale), int(30_000 * scale)
    A = sprinkle(rng, rng.random(30 * samples), (samples, features))
    signal = A @ rng.normal(0.5, 1, features).clip(min=0)
    return Instance(A, POSITIVE, target=signal + rng.standard_normal(samples))


@family
def obstacle(rng, scale):
    """A membrane that is held at 0 on the border of a square, and stretched over six bumps."""
    side = int(400 * math.sqrt(scale))
    across = np.linspace(0, 1, side)
    down, floor = across[:, np.newaxis], np.zeros((side, side))
    for left, top in 0.2 + 0.6 * rng.random((6, 2)):
        floor += rng.random() * np.exp(-60 * ((across - left) ** 2 + (down - top) ** 2))
    inner = floor[1:-1, 1:-1] - 0.1
    box = tuple(np.pad(bound, 1).ravel() for bound in (inner, np.full_like(inner, np.inf)))
    A = edges(side)
    return Instance(A, box, target=np.zeros(A.shape[0]))


@family
def margin(rng, scale):
    """A linear support vector machine. x holds the weights, then each sample's hinge loss."""
    samples, features = int(30_000 * scale), int(3_000 * scale)
    data = sprinkle(rng, rng.standard_normal(30 * samples), (samples, features))
    scores = data @ rng.standard_normal(features) + rng.standard_normal(samples)
    return Instance(
        sp.hstack([sp.diags_array(np.sign(scores)) @ data, sp.eye_array(samples)], format="csr"),
        x_box=(joined((-np.inf, features), (0, samples)), np.inf),
        y_box=(1, np.inf),
        c=joined((0, features), (1, samples)),
        P=diagonal((1, features), (0, samples)),
    )


@family
def portfolio(rng, scale):
    """Risk against return in a factor model. x holds the assets' shares, then the exposures."""
    assets, factors = int(20_000 * scale), 100
    loadings = sprinkle(rng, rng.standard_normal(30 * assets), (factors, assets))
    own_risks = rng.uniform(0, 20, assets)
    returns = rng.standard_normal(assets)
    rows = [[loadings, -sp.eye_array(factors)], [np.ones((1, assets)), None]]
    sums = joined((0, factors), (1, 1))
    return Instance(
        sp.block_array(rows, format="csr"),
        x_box=(joined((0, assets), (-np.inf, factors)), joined((0.02, assets), (np.inf, factors))),
        y_box=(sums, sums),
        c=joined((-returns, assets), (0, factors)),
        P=diagonal((own_risks, assets), (2, factors)),
    )


@family
def control(rng, scale):
    """Steer a stable linear system along sine waves. x holds all the states, then the inputs."""
    horizon, states, inputs = int(5_000 * scale), 12, 4
    rotation, _ = np.linalg.qr(np.eye(states) + rng.normal(0, 0.1, (states, states)))
    drive = sp.kron(sp.eye_array(horizon), rng.standard_normal((states, inputs)))
    frequencies = rng.uniform(0, 0.05, states)
    wanted = 5 * np.sin(np.arange(horizon)[:, np.newaxis] * frequencies).ravel()
    first, last = horizon * states, horizon * inputs
    drift = sp.kron(sp.eye_array(horizon, k=-1), 0.99 * rotation) - sp.eye_array(first)
    limits = joined((4, first), (0.5, last))
    return Instance(
        sp.hstack([drift, drive], format="csr"),
        x_box=(-limits, limits),
        y_box=(0, 0),
        c=joined((-wanted, first), (0, last)),
        P=diagonal((1, first), (0.1, last)),
    )


@family
def minimax(rng, scale):
    """Chebyshev regression on dense features. The last unknown is the largest error."""
    samples, features = int(10_000 * scale), 150
    data = rng.standard_normal((samples, features))
    measured = data @ rng.standard_normal(features) + rng.uniform(-1, 1, samples)
    return Instance(
        np.column_stack([np.vstack([data, -data]), np.full(2 * samples, -1.0)]),
        y_box=(-np.inf, np.concatenate([measured, -measured])),
        c=joined((0, features), (1, 1)),
    )


@family
def pursuit(rng, scale):
    """The least 1-norm that explains one in four cosine coefficients. A is matrix-free."""
    size = int(2**18 * scale)
    seen = np.sort(rng.permutation(size)[: size // 4])

    def measure(x):
        return scipy.fft.dct(np.ravel(x), norm="ortho")[seen]

    def spread(y):
        coefficients = np.zeros(size)
        coefficients[seen] = np.ravel(y)
        return scipy.fft.idct(coefficients, norm="ortho")

    noise = rng.normal(0, 0.01, seen.size)
    ball = measure(spikes(rng, size, 0.03)) + noise, np.linalg.norm(noise)
    return Instance(
        LinearOperator((seen.size, size), measure, spread, dtype=float), ball=ball, l1=1.0
    )
