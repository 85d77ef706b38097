"""Data fits and priors that are composed of terms: python benchmarks/priors.py [SIZE] [NAME...]

Each problem is solved with the default options. The peer is pyproximal's primal-dual method, with
the best of several ratios of its steps. It is stopped as soon as it is within 0.1% of the optimum,
which it is told. The optimum is that of a run to a gap 20 times smaller.
"""

import sys

import numpy as np
import scipy.sparse as sp

import supersplit as ss
from supersplit.gallery.imaging import head
from supersplit.operators import (
    Convolution,
    FiniteDifferences,
    Identity,
    ParallelBeam,
    Stack,
    Wavelet,
)

GAP, MOST_RATIO = 1e-3, 1.5
STEPS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
POSITIVE = [ss.Box(lower=0, on="x")]


def shaded(n):
    """The head, with a slope across it."""
    return head(n) * np.linspace(0.6, 1, n) + 0.2 * (head(n) > 0) * np.linspace(0, 1, n)[:, None]


def scan(n, outliers=0.0):
    A, random = ParallelBeam((n, n), max(n // 4, 8)), np.random.default_rng(0)
    data = A @ head(n) + random.normal(0, n / 500, A.shape[0])
    return A, data + n / 8 * (random.random(data.size) < outliers)


def l1_fit(n):
    A, data = scan(n, 0.03)
    terms = [ss.L1Norm(reference=data, on="y"), ss.TotalVariation(on="x", weight=3)]
    return ss.Problem(A, POSITIVE, terms)


def huber_fit(n):
    A, data = scan(n, 0.03)
    fit = ss.Huber(n / 400, reference=data, on="y")
    return ss.Problem(A, POSITIVE, [fit, ss.TotalVariation(on="x", weight=n / 128)])


def weighted_fit(n):
    A = scan(n)[0]
    exact = A @ head(n)
    sigma = n / 1000 * np.exp(2 * exact / exact.max())  # as for transmitted photons
    data = exact + np.random.default_rng(0).normal(0, sigma)
    fit = ss.SquaredNorm(reference=data, sigma=sigma, on="y", weight=0.5)
    return ss.Problem(A, POSITIVE, [fit, ss.TotalVariation(on="x", weight=5)])


def deblurring(n, L):
    profile = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    A = Convolution((n, n), np.outer(profile, profile) / profile.sum() ** 2, "reflect")
    data = A @ shaded(n) + np.random.default_rng(0).normal(0, 0.01, n * n)
    fit = ss.SquaredNorm(reference=data, on="y", weight=0.5)
    return ss.Problem(A, [], [fit, ss.L1Norm(through=L, on="x", weight=1e-3)])


def vectorial_tv(n):
    picture = np.stack([shaded(n), shaded(n).T, head(n)[::-1]])
    data = picture.ravel() + np.random.default_rng(0).normal(0, 0.1, picture.size)
    D = FiniteDifferences(picture.shape, axes=(1, 2))
    fit = ss.SquaredNorm(reference=data, on="y", weight=0.5)
    prior = ss.GroupNorm(6, through=D, on="x", weight=0.15)
    return ss.Problem(Identity(picture.size), [], [fit, prior])


def tgv(n):
    """x is the picture u and a field v. The priors are on grad u - v, and on the strain of v."""
    N, random, half = n * n, np.random.default_rng(0), 0.5**0.5
    seen = sp.eye_array(N, 3 * N, format="csr")[random.random(N) < 0.4]
    data = seen[:, :N] @ shaded(n).ravel() + random.normal(0, 0.02, seen.shape[0])
    first = Stack([FiniteDifferences((n, n)), -Identity(2 * N)], "horizontal")
    symmetric = sp.kron([[1, 0, 0, 0], [0, 0, 0, 1], [0, half, half, 0]], sp.eye_array(N))
    strain = symmetric @ FiniteDifferences((2, n, n), axes=(1, 2))
    terms = [
        ss.SquaredNorm(reference=data, on="y", weight=0.5),
        ss.GroupNorm(2, through=first, on="x", weight=0.01),
        ss.GroupNorm(3, through=strain, on=ss.Block("field", "x", slice(N, None)), weight=0.02),
    ]
    return ss.Problem(seen, [], terms)


CASES = {
    "l1": l1_fit,
    "huber": huber_fit,
    "weighted": weighted_fit,
    "wavelets": lambda n: deblurring(n, Wavelet((n, n), "db2", levels=3)),
    "anisotropic": lambda n: deblurring(n, FiniteDifferences((n, n))),
    "vectorial": vectorial_tv,
    "tgv": tgv,
}


class Arrived(Exception):
    pass


def split(problem):
    """For the peer: the prox of f, and the pairs (K, term) of the least f(x) + the sum of g(K x).

    Where A only picks entries, the fit goes into f, as the peer's own tutorials have it.
    """
    A, (m, n), pairs = problem.operator, problem.shape, []
    fit, *priors = problem.objectives
    for term in priors:
        L = term.through
        if isinstance(term, ss.TotalVariation):
            L, term = (
                FiniteDifferences(problem.x_shape),
                ss.GroupNorm(2, on="x", weight=term.weight),
            )
        pairs.append(
            (L if L.shape[1] == n else L @ sp.eye_array(n, format="csr")[-L.shape[1] :], term)
        )
    if not isinstance(A, ParallelBeam | Convolution):
        return lambda x, t: x + A.T @ (fit.prox(A @ x, t * fit.weight, None)[0] - A @ x), pairs
    return lambda x, t: problem.model.x.clip(x), [(A, fit), *pairs]


def norm(K):
    v = np.random.default_rng(0).standard_normal(K.shape[1])
    for _ in range(40):
        v = K.T @ (K @ (v / np.linalg.norm(v)))
    return 1.01 * np.linalg.norm(v) ** 0.5


def peer_products(problem, goal, most):
    """The fewest products, and their primal step. Each part of K is scaled to a norm of 1."""
    import pylops
    import pyproximal

    class Given(pyproximal.ProxOperator):
        def __init__(self, prox):
            super().__init__()
            self.prox = prox

        def __call__(self, x):
            return 0.0

    def scaled(term, c):
        return Given(lambda z, t: term.prox(c * z, c * c * t * term.weight, None)[0] / c)

    f, pairs = split(problem)
    norms, model = [norm(K) for K, _ in pairs], problem.model
    K = Stack([K / c for (K, _), c in zip(pairs, norms, strict=True)])
    g = pyproximal.VStack(
        [scaled(term, c) for (_, term), c in zip(pairs, norms, strict=True)],
        nn=[K.shape[0] for K, _ in pairs],
    )
    wrapped, size = pylops.FunctionOperator(K.matvec, K.rmatvec, *K.shape), norm(K)

    def count(step, limit):
        seen = []

        def watch(x):
            seen.append(model.total(model.values(x, model.operator @ x)))
            if seen[-1] <= goal:
                raise Arrived

        start, dual_step = np.zeros(K.shape[1]), 1 / (step * size**2)
        try:
            pyproximal.optimization.primaldual.PrimalDual(
                Given(f), g, wrapped, start, step, dual_step, niter=limit // 2, callback=watch
            )
        except Arrived:
            return 2 * len(seen)
        return np.inf

    best = np.inf, None
    for step in sorted(STEPS, key=lambda step: abs(np.log(step / 0.1))):
        if (products := count(step, min(best[0], most))) < best[0]:
            best = products, step
    return best


def main():
    size = int(sys.argv[1]) if sys.argv[1:] else 256
    print(f"{'':12}{'reason':>16}{'products':>9}{'above least':>12}{'peer':>7}{'its step':>9}")
    met = []
    for name in sys.argv[2:] or CASES:
        result = ss.solve(problem := CASES[name](size))
        least = ss.solve(problem, start=result, gap=GAP / 20, max_iterations=3000).total
        theirs, step = peer_products(problem, least * (1 + GAP), 2 * result.products)
        above = result.total / least - 1
        shown = f">{2 * result.products}" if step is None else theirs
        print(
            f"{name:12}{result.reason:>16}{result.products:9}{above:12.1e}{shown:>7}{step!s:>9}",
            flush=True,
        )
        near = result.reason == "converged" and above <= GAP
        met.append(near and result.products <= MOST_RATIO * theirs)
    print(f"Targets: converged, within {GAP}, in at most {MOST_RATIO} times the peer's products.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
