"""Draws plan.png, beside this file, from the gallery's planning phantom."""

import io
from pathlib import Path

from PIL import Image

import supersplit as ss
from supersplit import gallery
from supersplit_client import report

VOXELS_ACROSS = 72
HEIGHT_INCHES = 4.0
DOTS_PER_INCH = 130
GAP = 40


def drawn(figure, width_inches):
    figure.set_size_inches(width_inches, HEIGHT_INCHES)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=DOTS_PER_INCH)
    return Image.open(png)


def main():
    result = ss.solve(gallery.build("planning", size=VOXELS_ACROSS))
    if result.status != "feasible":
        raise SystemExit(f"the plan is {result.status}")
    left, right = drawn(report.plot_map(result), 5.2), drawn(report.plot_histograms(result), 6.8)
    picture = Image.new("RGB", (left.width + GAP + right.width, left.height), "white")
    picture.paste(left)
    picture.paste(right, (left.width + GAP, 0))
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(
        Path(__file__).with_suffix(".png"), optimize=True
    )


if __name__ == "__main__":
    main()
