"""The paper's method against its targets: python benchmarks/superiorization.py [PART ...]

The parts are plans, patient, feasibility, subvectors, paper, tooth, counts and suppy. Each time is
given by the clock and, in brackets, as processor time over all threads.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import supersplit as ss
from cases import case
from measuring import mark
from supersplit import gallery
from supersplit.gallery.imaging import head
from supersplit.operators import ParallelBeam

SMALL, PHOTON, NECK = "tg119-small", "tg119-photon", "neck-photon"
LEAST_TV = {SMALL: 826.39, PHOTON: 2554.13, NECK: 311.2}
PRODUCTS = 3000


def timed(function, *arguments, **keywords):
    """The answer, and its seconds by the clock and on the processor."""
    began = np.array([time.perf_counter(), time.process_time()])
    answer = function(*arguments, **keywords)
    return answer, np.array([time.perf_counter(), time.process_time()]) - began


def seconds(times):
    return f"{times[0]:.2f} s ({times[1]:.2f})"


def say(text, passed):
    print(f"  {text}: {mark(passed)}", flush=True)
    return passed


def plan(name, excess):
    result, times = timed(ss.solve, ss.load(case(name) / "tv.toml"), method="superiorized")
    above = result.total / LEAST_TV[name] - 1
    ended = (result.status, result.reason) == ("feasible", "converged")
    return say(
        f"{name}: {result.status}, {result.reason}, {above:.1%} above the least TV, "
        f"{result.products} products, {seconds(times)}",
        ended and above <= excess and result.products <= PRODUCTS,
    )


def plans():
    return [plan(SMALL, 0.05), plan(PHOTON, 0.05)]


def patient():
    return [plan(NECK, 0.10)]


def feasibility():
    """`alternating` is given ten times as many iterations, and must need them all."""
    for name in (SMALL, PHOTON, NECK):
        problem = ss.load(case(name) / "feasible.toml")
        ours = ss.solve(problem, method="superiorized")
        plain = ss.solve(problem, method="alternating", max_iterations=10 * ours.iterations)
        yield say(
            f"{name}: {ours.status} after {ours.iterations} iterations; `alternating` is "
            f"at proximity {plain.proximity:.2g} after {plain.iterations}",
            ours.status == "feasible" and plain.iterations >= 10 * ours.iterations,
        )


def subvectors():
    """TG-119 and the paper's instance name no beams, so runs of columns stand for them."""
    cases = {
        "planning": gallery.build("planning"),
        "paper-imrt": gallery.build("paper-imrt", 25),
        "tg119-small": ss.load(case(SMALL) / "tv.toml"),
    }
    for name, problem in cases.items():
        runs = np.array_split(np.arange(problem.shape[1]), 5)
        beams = [block for block in problem.blocks if block.space == "x"]
        beams = beams or [ss.Block(f"beam{i}", "x", run) for i, run in enumerate(runs)]
        objectives = [*problem.objectives, *(ss.TotalVariation(on=beam) for beam in beams)]
        problem = replace(problem, objectives=objectives)
        basic, ours = (ss.solve(problem, method="superiorized", steps=s) for s in ("none", "auto"))
        shares = [ours.objectives[key] / value for key, value in basic.objectives.items()]
        yield say(
            f"{name}: {ours.status}; each TV as a share of the basic algorithm's: "
            + " ".join(f"{share:.2f}" for share in shares),
            ours.status == "feasible" and max(shares) < 1,
        )


def differences(image, inside):
    """Down and across, among the cells `inside`."""
    down, across = np.zeros_like(image), np.zeros_like(image)
    down[:-1] = (image[1:] - image[:-1]) * (inside[1:] & inside[:-1])
    across[:, :-1] = (image[:, 1:] - image[:, :-1]) * (inside[:, 1:] & inside[:, :-1])
    return down, across, np.sqrt(down**2 + across**2)


def variation(z, inside):
    return differences(z.reshape(inside.shape), inside)[2].sum()


def variation_gradient(z, inside):
    down, across, lengths = differences(z.reshape(inside.shape), inside)
    down, across = (part / np.where(lengths > 0, lengths, 1) for part in (down, across))
    gradient = -down - across
    gradient[1:] += down[:-1]
    gradient[:, 1:] += across[:, :-1]
    return gradient.ravel()


def transcription(problem, x, kernel=0.99, scale=100, count=5, window=20):
    """Algorithm 5 with restarts and the paper's parameters, in NumPy. P_V is formed once."""
    A, model, shape = problem.A, problem.model, problem.y_shape
    inverse = np.linalg.inv(A @ A.T + np.eye(len(A)))
    cells = np.arange(len(A)).reshape(shape)
    tumours = [np.isin(cells, placed.region.index) for placed in model.objectives]

    def values(y):
        return np.array([variation(y, inside) for inside in tumours])

    y, index, iterations = A @ x, -1, 0
    while sum(np.linalg.norm(z - s.clip(z)) for z, s in ((x, model.x), (y, model.y))) > 0.01:
        ceilings = values(y)
        for _ in range(count):
            slopes = [variation_gradient(y, inside) for inside in tumours]
            way = -sum(slope / (np.linalg.norm(slope) or 1) for slope in slopes)
            index += 1
            while (values(y + scale * kernel**index * way) > ceilings).any():
                index += 1
            y = y + scale * kernel**index * way
        x, y = model.x.clip(x), model.y.clip(y)
        multipliers = inverse @ (A @ x - y)
        x, y, iterations = x - A.T @ multipliers, y + multipliers, iterations + 1
        if iterations % window == 0:
            index = iterations // window
    return values(y), iterations


def paper():
    problem = gallery.build("paper-imrt")
    box = problem.constraints[0]
    start = np.random.default_rng(0).uniform(box.lower, box.upper, problem.shape[1])
    ss.solve(gallery.build("paper-imrt", 8), method="superiorized")  # compiles
    ours, our_times = timed(ss.solve, problem, method="superiorized", start=start)
    values = np.array([*ours.objectives.values()])
    print(f"  ours: TV {values.round(2)}, {ours.iterations} iterations, {seconds(our_times)}")
    (theirs, iterations), their_times = timed(transcription, problem, start)
    print(f"  NumPy: TV {theirs.round(2)}, {iterations} iterations, {seconds(their_times)}")
    ratios = their_times / our_times
    lower = ours.status == "feasible" and (values < theirs).all()
    yield say(f"{ratios[0]:.0f} ({ratios[1]:.0f}) times sooner", lower and ratios[0] >= 50)


def compare(name, problem, error, **options):
    """The method alone is then run to the proximity at which the superiorized one ended."""
    steered = ss.solve(problem, **options)
    level = {"tolerance": steered.proximity} if "tolerance" in options else {}
    alone = ss.solve(problem, steps="none", **options | level)
    figures = (
        f"error {error(r.x):.4f} at proximity {r.proximity:.3g} after {r.iterations} iterations"
        for r in (steered, alone)
    )
    return say(
        f"{name}: {'; alone, '.join(figures)}",
        steered.status == alone.status == "feasible" and error(steered.x) < error(alone.x),
    )


def relative(A, data):
    return lambda x: np.linalg.norm(A @ x - data.ravel()) / np.linalg.norm(data)


def tooth():
    """From every eighth view. The error is that of the other views, as predicted."""
    from skimage.restoration import denoise_tv_chambolle

    import tooth as scan

    angles, sinogram = scan.read()
    used = np.arange(angles.size) % 8 == 0
    A, b = scan.ours_for(angles[used]), sinogram[used]
    noise = b[scan.AIR].std() * np.sqrt(np.exp(b).sum())
    denoiser = ss.Denoiser(lambda image: denoise_tv_chambolle(image, weight=1e-3), on="x")
    problem = ss.Problem(A, [ss.Box(lower=0, on="x"), ss.Box(b, b, on="y")], [denoiser])
    error = relative(scan.ours_for(angles[~used]), sinogram[~used])
    options = {"method": "sart", "groups": len(b), "order": "random", "max_iterations": 300}
    yield compare(f"SART, {len(b)} views", problem, error, tolerance=2 * noise, **options)


def counts():
    """Simulated counts in 30 views. The error is that of the mean counts in 150 others."""
    from skimage.restoration import denoise_tv_chambolle

    angles, activity = np.arange(180.0), 2 * head(128)
    A, others = (
        ParallelBeam(activity.shape, angles[at]) for at in (angles % 6 == 0, angles % 6 > 0)
    )
    data = np.random.default_rng(0).poisson(A @ activity)
    level = ss.Sublevel(ss.Poisson(data, on="y"), np.count_nonzero(data) / 2, on="y")
    denoiser = ss.Denoiser(lambda image: denoise_tv_chambolle(image, weight=0.05), on="x")
    error = relative(others, others @ activity)
    for term in (denoiser, ss.TotalVariation(on="x")):
        problem = ss.Problem(A, [ss.Box(lower=0, on="x"), level], [term])
        for groups in (1, 3):
            name = f"EM, {term.kind}, {groups} subsets"
            yield compare(name, problem, error, method="em", groups=groups)


def suppy():
    """Both get the same matrix, sizes and TV, and stop at the first sweep within the tolerance."""
    from suppy.feasibility import KaczmarzMethod
    from suppy.perturbations import PowerSeriesGradientPerturbation
    from suppy.superiorization import Superiorization

    warnings.filterwarnings("ignore", module="suppy")
    shape, inside = (128, 128), np.ones((128, 128), bool)
    A = sp.csr_array(ParallelBeam(shape, 30, detectors=128).entries().matrix, dtype=np.float64)
    b = A @ head(128).ravel()
    tolerance, steps = 0.01 * np.linalg.norm(b), {"kernel": 0.98, "scale": 2.0, "count": 5}

    def value(x):
        return variation(x, inside)

    def theirs():
        perturbation = PowerSeriesGradientPerturbation(
            value,
            lambda x: variation_gradient(x, inside),
            n_red=steps["count"],
            step_size=steps["kernel"],
            step_size_modifier=steps["scale"],
        )
        return Superiorization(KaczmarzMethod(A, b), perturbation).solve(
            np.zeros(A.shape[1]),
            max_iter=1000,
            alternative_stopping_criterion=lambda x, _: np.linalg.norm(A @ x - b) <= tolerance,
        )

    def ours(proximity):
        terms = [ss.Box(b, b, on="y")], [ss.TotalVariation(on="x")]
        problem = ss.Problem(A, *terms, x_shape=shape)
        return ss.solve(
            problem, method="art", tolerance=proximity, steps=steps | {"kind": "restarted"}
        )

    x, their_times = timed(theirs)
    proximity = np.linalg.norm(A @ x - b)
    result, our_times = min((timed(ours, proximity) for _ in range(3)), key=lambda pair: pair[1][0])
    ratios = our_times / their_times
    yield say(
        f"SupPy: TV {value(x):.1f} at proximity {proximity:.3g}, {seconds(their_times)}; ours: "
        f"{value(result.x):.1f} at {result.proximity:.3g}, {seconds(our_times)}; "
        f"{ratios[0]:.2f} ({ratios[1]:.2f}) of its time",
        result.status == "feasible" and value(result.x) <= value(x) and ratios[0] <= 1 / 3,
    )


PARTS = (plans, patient, feasibility, subvectors, paper, tooth, counts, suppy)


def main():
    parts, met = {part.__name__: part for part in PARTS}, []
    for name in sys.argv[1:] or parts:
        print(name, flush=True)
        met += parts[name]()
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
