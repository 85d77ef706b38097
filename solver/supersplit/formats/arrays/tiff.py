"""Pictures and stacks of them in TIFF files, by tifffile."""

import glob
import io
import itertools
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, within
from supersplit.formats.disk import isolated, limits
from supersplit.formats.disk.paths import Location
from supersplit.formats.disk.publishing import publish_file

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SUFFIXES = (".tif", ".tiff")
_WHOLE = re.compile(r"(\d+)")
_REAL = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")  # a hyphen after a word is no sign


def is_pattern(path: Path) -> bool:
    return "*" in path.name and path.suffix.lower() in SUFFIXES and not path.exists()


def read(path: Path) -> NDArray[Any]:
    """A file's pages; or the files that a pattern matches, in the order of their numbers."""
    if not is_pattern(path):
        return np.asarray(isolated.call(read_pages, path))
    files = _in_order(_matches(path))
    with isolated.shared_child():
        pictures: list[NDArray[Any]] = []
        for file in files:
            with within(file.name):
                pictures.append(isolated.call(read_pages, file))
                if len(pictures) == 1:
                    limits.check_room(2 * len(files) * pictures[0].nbytes)
                if (shape := pictures[-1].shape) != pictures[0].shape:
                    raise InputError(f"has shape {shape}, but {files[0].name} {pictures[0].shape}")
    return np.stack(pictures)


def _matches(pattern: Path) -> list[Path]:
    """The suffix may be in either case. Hidden files are left out."""
    stem, suffix = "*".join(map(glob.escape, pattern.stem.split("*"))), pattern.suffix.lower()
    found = pattern.parent.glob(stem + "".join(f"[{c}{c.upper()}]" for c in suffix))
    if not (files := [file for file in found if not file.name.startswith(".")]):
        raise InputError("no file matches this pattern")
    return files


def _in_order(files: list[Path]) -> list[Path]:
    """By the numbers in their names, if the names leave no doubt about that order."""

    def split(file: Path, number: re.Pattern[str], kind: type) -> list[Any]:
        parts = number.split(file.name.lower())
        return [kind(part) if i % 2 else part for i, part in enumerate(parts)]

    files = sorted(files, key=lambda file: split(file, _WHOLE, int))
    for pair in itertools.pairwise(files):
        first, second = (split(file, _WHOLE, int) for file in pair)
        low, high = (split(file, _REAL, Decimal) for file in pair)
        if first[::2] != second[::2] or low >= high:
            raise InputError(
                f"the order of {pair[0].name} and {pair[1].name} is in doubt; the names of a stack "
                "must differ only in whole numbers without a sign"
            )
    return files


def read_pages(path: Path) -> NDArray[Any]:
    """Run this through `isolated.call`."""
    import logging

    import tifffile

    class Refuse(logging.Handler):
        """The library passes over damaged pages with no more than a line in its log."""

        def emit(self, record: logging.LogRecord) -> None:
            raise InputError(f"is cut short or damaged ({record.getMessage()})")

    tifffile.logger().handlers = [Refuse(logging.ERROR)]
    with tifffile.TiffFile(path, is_ome=False) as file:  # OME metadata may name other files
        parts: list[Any] = [page for page in file.pages if not page.aspage().is_reduced]
        # Where the file describes no series, the library guesses, and may reorder or misread pages.
        whole = file.series[0]
        if whole.kind not in ("generic", "uniform") and whole.size >= sum(p.size for p in parts):
            parts = [whole]
        if len(shapes := {part.shape for part in parts}) != 1:
            raise InputError(f"holds pictures of different shapes: {sorted(shapes)}")
        if any(part.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE for part in parts):
            raise InputError("holds indices into a palette of colours; save it as grey values")
        shape, width = (len(parts), *parts[0].shape), max(part.dtype.itemsize for part in parts)
        limits.check_dense(shape, width, path.stat().st_size)
        imagej = file.imagej_metadata or {}
        try:
            pictures = [part.asarray(maxworkers=1) for part in parts]
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            raise InputError("to unpack this file, install the package imagecodecs") from None
    return _calibrated(np.stack(pictures) if pictures[1:] else pictures[0], imagej)


def _calibrated(stored: NDArray[Any], imagej: dict[str, Any]) -> NDArray[Any]:
    """The values that ImageJ shows. It stores signed 16-bit ones, for example, 32,768 too high."""
    if "cf" not in imagej:
        return stored
    if imagej["cf"] != 0:
        raise InputError("has an ImageJ calibration that is not linear; save it as 32-bit")
    return np.asarray(float(imagej["c0"]) + float(imagej["c1"]) * stored)


def save(picture: NDArray[Any], path: Location) -> None:
    """Write grey values in float32, with a page for each slice of a volume."""
    import tifffile

    if picture.ndim < 2:
        raise InputError("x has no grid of two or more axes, so it is not a picture")
    contents = io.BytesIO()
    tifffile.imwrite(contents, picture.astype(np.float32), photometric="minisblack")
    publish_file(Path(path), contents.getvalue())
