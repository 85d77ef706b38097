"""The paper's pseudo-code, transcribed line by line, against the solver's iterates."""

import numpy as np
import pytest

import supersplit as ss


def iterates(problem, count, **options):
    seen = []
    ss.solve(
        problem,
        min_iterations=count,
        max_iterations=count,
        callback=lambda progress: seen.append(progress.x.copy()),
        **options,
    )
    return np.array(seen)


def unit_descent(gradient):
    length = np.linalg.norm(gradient)
    return -gradient / length if length else gradient


def algorithm_3(T, phi, gradient, y, count, alpha, c, N, W):
    """With no W, this is Algorithm 2 for the sizes c alpha^l."""
    ell, w, r, path = -1, 0, 0, [y]
    for _ in range(count):
        inner = y
        for _ in range(N):
            v = unit_descent(gradient(inner))
            ell += 1
            while phi(inner + c * alpha**ell * v) > phi(y):
                ell += 1
            inner = inner + c * alpha**ell * v
        w += 1
        if W and w == W[min(r, len(W) - 1)]:
            r += 1
            ell, w = r, 0
        y = T(inner)
        path.append(y)
    return np.array(path)


def onto_ball(z, center, radius):
    return center + (z - center) * min(1, radius / np.linalg.norm(z - center))


@pytest.mark.parametrize("W", [None, [7], [2, 5, 11]])
@pytest.mark.parametrize(("alpha", "c", "N"), [(0.6, 1, 1), (0.99, 300, 3)])
def test_algorithms_2_and_3(W, alpha, c, N):
    a, b, start = np.array([4.0, 1]), np.array([2.0, 4]), np.array([9.0, 8])
    balls = [ss.Ball(a, radius=2.5, on="x"), ss.Ball(b, radius=2, on="x")]
    problem = ss.Problem(np.zeros((1, 2)), balls, [ss.SquaredNorm(on="x")])
    steps = {"kind": "geometric", "kernel": alpha, "scale": c, "count": N}
    steps |= {"kind": "restarted", "window": W} if W else {}

    def T(z):
        return onto_ball(onto_ball(z, a, 2.5), b, 2)

    expected = algorithm_3(T, lambda z: z @ z, lambda z: 2 * z, start, 40, alpha, c, N, W)
    got = iterates(problem, 40, method="alternating", steps=steps, start=start)
    np.testing.assert_allclose(got, expected, atol=1e-9)


def tv(z):
    """The paper's formula, on a square."""
    z = z.reshape(3, 3)
    inner = np.hypot(z[:-1, :-1] - z[1:, :-1], z[:-1, :-1] - z[:-1, 1:]).sum()
    return inner + np.abs(np.diff(z[:, -1])).sum() + np.abs(np.diff(z[-1])).sum()


def tv_gradient(z):
    return np.array([(tv(z + 1e-6 * e) - tv(z - 1e-6 * e)) / 2e-6 for e in np.eye(9)])


@pytest.mark.parametrize("n", [15, 30])
@pytest.mark.parametrize("N", [0, 1, 3])
def test_algorithms_4_and_5(n, N):
    rng = np.random.default_rng(n)
    A, x, normal = rng.standard_normal((20, n)), rng.random(n), rng.standard_normal(20)
    Z = np.hstack([A, -np.eye(20)])
    onto_V = np.eye(n + 20) - Z.T @ np.linalg.inv(Z @ Z.T) @ Z
    parts = [np.arange(9), np.arange(10, 19)]
    blocks = [ss.Block(f"b{i}", "y", part, shape=(3, 3)) for i, part in enumerate(parts)]
    problem = ss.Problem(
        A,
        [ss.Box(0, 1, on="x"), ss.Box(-1, 2, on="y"), ss.HalfSpace(normal, -1, on="y")],
        [ss.SquaredNorm(on="x"), *(ss.TotalVariation(on=block) for block in blocks)],
    )
    steps = {"kind": "geometric", "kernel": 0.9, "scale": 8, "count": N} if N else "none"
    got = iterates(problem, 15, method="alternating", steps=steps, start=x)

    y, ell, expected = A @ x, -1, [x]
    for _ in range(15):
        xj, yj = x, y
        for _ in range(N):
            u, v = unit_descent(2 * xj), np.zeros(20)
            for part in parts:
                v[part] = unit_descent(tv_gradient(yj[part]))
            ell += 1
            while np.sum((xj + 8 * 0.9**ell * u) ** 2) > x @ x or any(
                tv((yj + 8 * 0.9**ell * v)[part]) > tv(y[part]) for part in parts
            ):
                ell += 1
            xj, yj = xj + 8 * 0.9**ell * u, yj + 8 * 0.9**ell * v
        xj, yj = np.clip(xj, 0, 1), np.clip(yj, -1, 2)
        yj = yj - max(normal @ yj + 1, 0) / (normal @ normal) * normal
        x, y = np.split(onto_V @ np.append(xj, yj), [n])
        expected.append(x)
    np.testing.assert_allclose(got, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("start", "basic", "superiorized"),
    [((0.3, 0), (0.5, 0.5), (0.455054, 0.544946)), ((1.1, 0), (0.55, 0.55), (0.5, 0.5))],
)
def test_section_2_1(start, basic, superiorized):
    sets = [ss.HalfSpace([-1, -1], -1, on="x"), ss.HalfSpace([1, -1], 0, on="x")]
    problem = ss.Problem(np.zeros((1, 2)), sets, [ss.SquaredNorm(on="x")])
    for steps, end in (("none", basic), ({"kind": "geometric", "kernel": 0.5}, superiorized)):
        got = iterates(problem, 50, method="alternating", steps=steps, start=start)[-1]
        assert got == pytest.approx(end, abs=1e-6)


def test_a_direction_that_does_not_descend_ends_the_search():
    uphill = ss.CustomObjective(np.sum, lambda x: -np.ones_like(x), on="x")
    problem = ss.Problem(np.eye(2), [ss.Box(lower=1, on="y")], [uphill])
    steps = {"kind": "geometric", "kernel": 0.999, "scale": 1e5}
    assert ss.solve(problem, method="alternating", steps=steps).status == "feasible"


def test_tv_has_no_derivative_beside_a_kink():
    problem = ss.Problem(np.eye(4), objectives=[ss.TotalVariation(on="x")])
    bound = problem.model.objectives[0].term
    assert bound.gradient(np.array([0.0, 1, 1, 3])).tolist() == [-1, 0, 0, 1]
