"""Section 4.3: two tumours, three algorithms and five random starts, shared among dask workers."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import supersplit as ss
from supersplit import gallery

SCHEDULES = {
    "basic": "none",
    "superiorized": {"kind": "geometric", "kernel": 0.999, "scale": 100_000, "count": 5},
    "restarts": {"kind": "restarted", "kernel": 0.99, "scale": 100, "count": 5, "window": 20},
}


def plan(out: Path, quick: bool) -> None:
    problem = gallery.build("paper-imrt", size=10 if quick else None)
    starts = 1 if quick else 5
    box = problem.constraints[0]
    print(f"A has shape {problem.shape}; the box on x is {box.upper - box.lower:.0f} wide")
    print(f"{'':12} {'start':>5} {'status':>10} {'iterations':>10} {'TV 1':>8} {'TV 2':>8}")
    results = {}
    for name, steps in SCHEDULES.items():
        result = ss.solve(problem, method="alternating", steps=steps, starts=starts, seed=0)
        result.save(out / f"imrt-{name}")
        for number, run in enumerate(result.runs, start=1):
            values = " ".join(f"{value:8.1f}" for value in run.objectives.values())
            print(f"{name:12} {number:5} {run.status:>10} {run.iterations:10} {values}", flush=True)
        results[name] = result
    for name in ("basic", "superiorized"):
        cuts = variations(results[name]) / variations(results["restarts"])
        print(f"From every start, restarts cut each TV of {name} at least {cuts.min():.1f}-fold.")
    draw(problem, results, out)


def instances(out: Path, quick: bool) -> None:
    """The instance is random too: the basic algorithm on the next two, from one start each."""
    for seed in (1,) if quick else (1, 2):
        problem = gallery.build("paper-imrt", size=10 if quick else None, seed=seed)
        result = ss.solve(problem, method="alternating", steps="none", seed=0)
        box = problem.constraints[0]
        print(
            f"instance {seed}: the box on x is {box.upper - box.lower:.0f} wide; "
            f"{result.status} after {result.iterations} iterations",
            flush=True,
        )


def variations(result: ss.Result) -> np.ndarray:
    return np.array([list(run.objectives.values()) for run in result.runs])


def draw(problem: ss.Problem, results: dict[str, ss.Result], out: Path) -> None:
    """The dose and the history of each algorithm's best start."""
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.3))
    highest = max(result.y.max() for result in results.values())
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        image = axes.imshow(result.y.reshape(problem.y_shape), cmap="inferno", vmin=0, vmax=highest)
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, label="dose")
    figure.savefig(out / "imrt-dose.png")

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True)
    for name, result in results.items():
        for axes, (label, values) in zip(panels, result.history.objectives.items(), strict=True):
            axes.loglog(result.history.proximity, values, linewidth=0.8, label=name)
            axes.set(xlabel="proximity (iterations run from right to left)", title=label)
    panels[0].set_ylabel("total variation")
    panels[0].legend()
    figure.savefig(out / "imrt-proximity.png")
