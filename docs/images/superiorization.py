"""Draws the figures of the tutorial on superiorization, beside this file, by running its code."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

HERE = Path(__file__).resolve().parent


def plane(page):
    figure = Figure(figsize=(4.8, 4.2), layout="constrained")
    axes = figure.subplots()
    for disc in page.discs.constraints:
        axes.add_patch(Circle(disc.center, disc.radius, color="0.5", alpha=0.15))
    for (name, path), width in zip(page.paths.items(), (5, 3, 1.2), strict=True):
        (line,) = axes.plot(*np.transpose(path), linewidth=width, label=name)
        axes.plot(*path[-1], "o", color=line.get_color(), markersize=9)
    axes.set(xlim=(0, 9), ylim=(0, 9), aspect="equal", xlabel="x[0]", ylabel="x[1]")
    axes.legend(loc="lower right")
    return figure


def plan(page):
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    history = page.lowered.history
    left.plot(history.iteration, *history.objectives.values(), label="superiorized")
    left.axhline(page.basic.total, color="0.4", linestyle="--", label="basic algorithm's end")
    left.axhline(page.least.bound, color="0.4", linestyle=":", label="proved least")
    left.set(xlabel="iteration", ylabel="total variation", ylim=(0, 1.5 * page.basic.total))
    tolerance = page.lowered.options["tolerance"]
    right.semilogy(history.iteration, np.maximum(history.proximity, tolerance / 10))
    right.axhline(tolerance, color="0.4", linestyle=":", label="tolerance")
    right.set(xlabel="iteration", ylabel="proximity")
    left.legend(loc="upper right")
    right.legend(loc="upper right")
    return figure


def pictures(page):
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    images = {
        "SART": page.alone.x,
        "SART with a denoiser": page.steered.x,
        "EM": page.em.x / 5,
        "EM with a denoiser": page.steered_em.x / 5,
    }
    for axes, (name, x) in zip(figure.subplots(1, 4), images.items(), strict=True):
        image = x.reshape(page.picture.shape)
        error = np.linalg.norm(image - page.picture) / np.linalg.norm(page.picture)
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.6)
        axes.set(title=name, xlabel=f"relative error {error:.2f}", xticks=[], yticks=[])
    return figure


def main():
    page = HERE.parent / "tutorials" / "superiorization.md"
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        exec(code, names)
    for draw in (plane, plan, pictures):
        draw(SimpleNamespace(**names)).savefig(
            HERE / f"superiorization-{draw.__name__}.png", dpi=90
        )


if __name__ == "__main__":
    main()
