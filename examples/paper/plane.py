"""Sections 2.1, 4.1 and 4.2: problems in the plane, whose iterates can be drawn."""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import supersplit as ss
from supersplit import gallery


def path(problem: ss.Problem, iterations: int, **options) -> np.ndarray:
    """The start and the next `iterations` iterates, feasible or not."""
    points = []
    ss.solve(
        problem,
        min_iterations=iterations,
        max_iterations=iterations,
        callback=lambda progress: points.append(progress.x.copy()),
        **options,
    )
    return np.array(points)


def draw(axes, sets, paths: dict[str, np.ndarray], window: tuple[float, ...], title: str) -> None:
    """Shade each set, so that their intersection is darkest, and lay the paths over them."""
    across, up = np.meshgrid(np.linspace(*window[:2], 300), np.linspace(*window[2:], 300))
    points = np.stack([across, up], axis=-1)
    for shape in sets:
        if isinstance(shape, ss.Ball):
            excess = np.linalg.norm(points - shape.center, axis=-1) - shape.radius
        else:
            excess = points @ shape.normal - shape.offset
        axes.contourf(across, up, excess, [-np.inf, 0], colors="black", alpha=0.09)
    for number, (name, iterates) in enumerate(paths.items()):
        style = {"color": f"C{number}", "zorder": 9 - number}
        axes.plot(*iterates.T, ".-", linewidth=0.6, markersize=3, label=name, **style)
        axes.plot(*iterates[-1], "o", markersize=7 + 2 * number, fillstyle="none", **style)
    axes.set(xlim=window[:2], ylim=window[2:], aspect="equal", title=title)


def half_spaces(out: Path, quick: bool) -> None:
    problem = gallery.build("paper-half-spaces")
    schedules = {
        "basic": "none",
        "superiorized": {"kind": "geometric", "kernel": 0.5, "scale": 0.5},
    }
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6))
    for axes, start in zip(panels, [(0.3, 0.0), (1.1, 0.0)], strict=True):
        paths = {
            name: path(problem, 50, method="sequential", steps=steps, start=start)
            for name, steps in schedules.items()
        }
        for name, (*_, end) in paths.items():
            print(f"from {start}, {name:13} ends at ({end[0]:.6f}, {end[1]:.6f})")
        draw(axes, problem.constraints, paths, (0, 1.2, -0.1, 0.8), f"From {start}")
    panels[0].legend()
    figure.savefig(out / "half-spaces.png")


def balls(out: Path, quick: bool) -> None:
    problem = gallery.build("paper-balls")
    schedules = {
        "basic": "none",
        "kernel 0.6": {"kind": "geometric", "kernel": 0.6},
        "kernel 0.999": {"kind": "geometric", "kernel": 0.999},
        "kernel 0.6, restarts": {"kind": "restarted", "kernel": 0.6, "window": 50},
    }
    paths = {
        name: path(problem, 500, method="sequential", steps=steps)
        for name, steps in schedules.items()
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4))
    draw(left, problem.constraints, paths, (1, 8.5, 1, 8.5), "500 iterates")
    for name, points in paths.items():
        norms = np.linalg.norm(points, axis=1)
        outside = sum(ball.distance(points[-1]) for ball in problem.constraints)
        print(f"{name:21} ends with norm {norms[-1]:.4f}, at {outside:.1e} from the discs")
        right.plot(norms, label=name)
    right.set(xlabel="iteration", title="Norm of the iterate")
    right.legend()
    figure.savefig(out / "balls.png")


def rotation(out: Path, quick: bool) -> None:
    printed = gallery.build("paper-rotation")
    # The paper calls Q the image of C, which needs the first half-space on y the other way round.
    sets = list(printed.constraints)
    sets[3] = ss.HalfSpace(-sets[3].normal, -sets[3].offset, on="y")
    problems = {"Q as printed": printed, "Q the image of C": replace(printed, constraints=sets)}
    schedules = {"basic": "none", "superiorized": {"kind": "geometric", "kernel": 0.9}}
    starts = [(12, 12)] if quick else [(0, 0), (3, 8), (12, 12)]
    figure, panels = plt.subplots(2, 2, figsize=(8, 8))
    for (left, right), (reading, problem) in zip(panels, problems.items(), strict=True):
        for start in starts:
            paths = {
                name: path(problem, 300, method="alternating", steps=steps, start=start)
                for name, steps in schedules.items()
            }
            for name, points in paths.items():
                ends = (f"({x:.3f}, {y:.3f})" for x, y in points[[50, 300]])
                print(f"{reading}, from {start}, {name}: {' after 50, '.join(ends)} after 300")
        images = {name: points @ problem.A.T for name, points in paths.items()}
        draw(left, problem.constraints[:3], paths, (0, 13, 0, 13), f"x, {reading}")
        draw(right, problem.constraints[3:], images, (-13, 0, 0, 13), f"y, {reading}")
    panels[0, 0].legend()
    figure.savefig(out / "rotation.png")
