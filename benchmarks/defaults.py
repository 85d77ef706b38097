"""supersplit with default options, beside its peers: python benchmarks/defaults.py [SECTION ...]

Times run from the loaded problem to the solver's own checked answer; judging.py then checks it
again.
"""

import dataclasses
import io
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
from collections import Counter
from pathlib import Path

import numpy as np

import measuring
import peers
import supersplit as ss
from borderline import borderline
from cases import GENERATED, case
from judging import judge
from measuring import in_new_process, mark, reset_peak, resident, warm_up
from supersplit import gallery

SMALL, PHOTON = "tg119-small", "tg119-photon"
TOLERANCE = 0.01
RELEASE = "3861c0e"
MOVE = 0.1  # Gy

# The optimum, and Clarabel's seconds on tg119-photon and on tg119-small, from one other machine.
PHOTON_REFERENCE = {"tv": (2553.97, 2134, 60), "mean": (6.6929, 776, 40)}
SMALL_OPTIMA = {"tv": 826.33, "mean": 17.868}


def phantoms():
    """The small TG-119 case, and the others with bounds that have been made."""
    made = {path.parent.name for path in GENERATED.glob("tg119-*/feasible.toml")}
    return [SMALL, *sorted(made - {SMALL})]


def ours(problem, tolerance):
    result = ss.solve(problem, tolerance=tolerance)
    return result.x, result.products


def race(solver, problem, *arguments):
    """Print one line, and return (seconds, objectives). Short runs take the median of several."""
    times, peak = [], 0.0
    while len(times) < 5 and sum(times) < 6:
        problem = dataclasses.replace(problem)  # as just loaded, with nothing cached
        before, began = reset_peak(), time.perf_counter()
        x, products = solver(problem, TOLERANCE, *arguments)
        times.append(time.perf_counter() - began)
        peak = max(peak, resident("VmHWM") - before)
    seconds = sorted(times)[(len(times) - 1) // 2]
    proximity, _, values, _ = judge(problem, x)
    name = "supersplit" if solver is ours else solver.__name__
    print(
        f"  {name:20}{seconds:9.3f} s {products or '':>6} products {peak:6.0f} MB",
        f" proximity {proximity:.2g}{'' if proximity <= TOLERANCE else ' (NOT REACHED)'}",
        *(f" {value:.6g}" for value in values),
        flush=True,
    )
    return seconds, values


def feasibility():
    """To proximity 0.01. Target: 10 times sooner than the fastest peer; 1 on tg119-small."""
    for folder in phantoms():
        problem = ss.load(case(folder) / "feasible.toml")
        print(f"{folder}: {problem.shape}, {problem.A.nnz:,} entries")
        if (status := ss.solve(problem).status) != "feasible":
            print(f"  {status}")
            continue
        own = race(ours, problem)[0]
        fastest = race(peers.lbfgsb, problem)[0]
        fastest = min(fastest, race(peers.suppy, problem, fastest)[0])  # stopped once it has lost
        print(f"  ratio {fastest / own:.1f}")


def optimum():
    """Within 2% of the optimum. Target: 10 times sooner than Clarabel; 40 on tg119-photon."""
    for name, (least, photon_seconds, small_seconds) in PHOTON_REFERENCE.items():
        print(f"tg119-small {name}")
        problem = ss.load(case(SMALL) / f"{name}.toml")
        (own, (value,)), (peer, (best,)) = race(ours, problem), race(peers.clarabel, problem)
        print(f"  ratio {peer / own:.0f}, {100 * (value / best - 1):+.2f}% from the optimum")
        print(f"tg119-photon {name}")
        own, (value,) = race(ours, ss.load(case(PHOTON) / f"{name}.toml"))
        peer *= photon_seconds / small_seconds
        print(f"  Clarabel, scaled by its time above: {peer:.0f} s")
        print(f"  ratio {peer / own:.0f}, {100 * (value / least - 1):+.2f}% from the optimum")


def paper():
    """The paper's section 4.3. Target: no higher TV, 50 times sooner than plain NumPy."""
    problem = gallery.build("paper-imrt")
    own, peer = race(ours, problem)[0], race(peers.paper_transcription, problem)[0]
    print(f"  ratio {peer / own:.0f}")


def rebounded(problem, change):
    return dataclasses.replace(problem, constraints=[change(box) for box in problem.constraints])


def units():
    """Other units. Target: the objective moves under 2%, the iterations under a factor of 2."""
    for folder, name in [(SMALL, "tv"), (SMALL, "mean"), (PHOTON, "tv")]:
        problem = ss.load(case(folder) / f"{name}.toml")
        plain = ss.solve(problem)
        for matrix, dose in [(1e-4, 1), (1e3, 1), (1, 100)]:

            def converted(box, dose=dose):
                return dataclasses.replace(box, lower=box.lower * dose, upper=box.upper * dose)

            scaled = dataclasses.replace(rebounded(problem, converted), A=problem.A * matrix * dose)
            result = ss.solve(scaled, tolerance=TOLERANCE * dose)
            change = sum(result.objectives.values()) / dose / sum(plain.objectives.values()) - 1
            print(
                f"  {folder} {name}, A x {matrix:g}, dose x {dose}: {result.status},",
                f"objective {100 * change:+.3f}%,",
                f"iterations x {result.iterations / plain.iterations:.2f}",
            )


def verdicts():
    """Near the edge of feasibility. Target: none wrong, and a verdict on 95% of 500."""
    problem = ss.load(case(SMALL) / "feasible.toml")
    for core in (25, 28.29, 28.31, 28.5):  # 28.305 is the least that can be met

        def lowered(box, core=core):
            return dataclasses.replace(box, upper=core) if box.target == "core" else box

        result = ss.solve(rebounded(problem, lowered))
        print(f"  tg119-small, core at most {core}: {result.status} in {result.seconds:.2f} s")
    tally = Counter()
    for seed in range(500):
        problem, widening = borderline(seed)
        result = ss.solve(problem)
        near = judge(problem, result.x).proximity <= result.options["tolerance"]
        wrong = {"feasible": not near, "infeasible": widening <= 0}.get(result.status)
        tally["WRONG" if wrong else result.status] += 1
    print(f"  500 random problems: {dict(tally)}")


def proofs():
    """Target: converged with a proved gap of 0.1%; multipliers foresee a move to 15%."""
    for folder in (SMALL, PHOTON):
        for name in PHOTON_REFERENCE:
            problem = ss.load(case(folder) / f"{name}.toml")
            result, seconds = measuring.timed(problem)
            least = PHOTON_REFERENCE[name][0] if folder == PHOTON else SMALL_OPTIMA[name]
            # The optima are known to five digits.
            true = result.bound is not None and result.bound <= least * (1 + 5e-5)
            print(
                f"  {folder} {name}: {result.reason} in {seconds:.2f} s, total",
                f"{result.total:.6g}, bound {result.bound}, optimum {least}:",
                mark(true and result.reason == "converged" and result.gap <= 1e-3),
                flush=True,
            )
            if result.multipliers:
                foresight(problem, result)


def foresight(problem, result):
    """Tighten each bound that has a price by MOVE, and solve again, to far less than that costs.

    Equal bounds move together: where the body repeats the target's, they have one price.
    """
    fine = {"gap": 1e-5, "tolerance": TOLERANCE / 100, "time_limit": 60}
    base = ss.solve(problem, **fine).total
    on_y = [box for box in problem.constraints if box.target != "x"]
    for side, sign in (("lower", -1), ("upper", 1)):
        for level in {getattr(box, side) for box in on_y}:
            boxes = [box for box in on_y if getattr(box, side) == level]
            leaning = np.concatenate([sign * result.multipliers[box.label] for box in boxes])
            if (foreseen := MOVE * leaning.clip(min=0).sum()) < 20 * fine["gap"] * base:
                continue
            moved = {
                id(box): dataclasses.replace(box, **{side: level - sign * MOVE}) for box in boxes
            }
            tighter = [moved.get(id(box), box) for box in problem.constraints]
            cost = ss.solve(dataclasses.replace(problem, constraints=tighter), **fine).total - base
            print(
                f"    {side} bound of {', '.join(box.label for box in boxes)}:",
                f"foreseen {foreseen:.4g}, cost {cost:.4g}:",
                mark(abs(foreseen - cost) <= 0.15 * cost),
                flush=True,
            )


def release():
    """Against the first release. Target: feasibility no slower, a proved optimum twice its time."""
    archive = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "solver"]
    with tempfile.TemporaryDirectory() as old:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive))) as files:
            files.extractall(old, filter="data")
        for folder in phantoms():
            for name in ("feasible", *(PHOTON_REFERENCE if folder in (SMALL, PHOTON) else ())):
                call = measuring.least_seconds, case(folder) / f"{name}.toml", {}
                turns = [
                    (in_new_process(*call), in_new_process(*call, PYTHONPATH=f"{old}/solver"))
                    for _ in range(3)  # since the machine's speed drifts
                ]
                now, then = np.min(turns, axis=0)
                print(
                    f"  {folder} {name}: {now:.3f} s, {now / then:.2f} x its {then:.3f} s:",
                    mark(now <= (1 if name == "feasible" else 2) * then),
                    flush=True,
                )


def memory():
    """Loading and solving. Target: 2.5 times the matrix; 12-fold for ten times the entries."""
    measuring.memory([case(PHOTON) / "feasible.toml", case(PHOTON) / "tv.toml"])


def compilation():
    """The first solve of a process, with an empty kernel cache and then with a full one."""
    call = measuring.first_seconds, case(SMALL) / "tv.toml", {"max_iterations": 60}
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "full"):
            print(f"  {state} cache: {in_new_process(*call, NUMBA_CACHE_DIR=cache):.2f} s")


def products():
    """A product with tg119-photon. Target: 2.5 times as fast as SciPy's float64 CSR product."""
    problem = ss.load(case(PHOTON) / "feasible.toml")
    plain, x = problem.A.astype(np.float64), np.random.default_rng(0).random(problem.shape[1])
    np.testing.assert_allclose(problem.operator @ x, plain @ x, rtol=1e-12)
    own, peer = (
        np.median(timeit.repeat(lambda A=A: A @ x, number=1, repeat=50))
        for A in (problem.operator, plain)
    )
    print(f"  supersplit {1e3 * own:.1f} ms, SciPy {1e3 * peer:.1f} ms: ratio {peer / own:.1f}")


SECTIONS = [
    products,
    feasibility,
    optimum,
    proofs,
    release,
    paper,
    units,
    verdicts,
    memory,
    compilation,
]

if __name__ == "__main__":
    known = {section.__name__: section for section in SECTIONS}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown sections {sorted(unknown)}; known: {', '.join(known)}")
    warm_up()
    for name in sys.argv[1:] or known:
        print(f"\n== {name}: {known[name].__doc__}", flush=True)
        known[name]()
