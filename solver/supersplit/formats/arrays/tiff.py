"""Pictures and stacks of them in TIFF files, by tifffile."""

import glob
import io
import re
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


def is_pattern(path: Path) -> bool:
    return "*" in path.name and path.suffix.lower() in SUFFIXES and not path.exists()


def read(path: Path) -> NDArray[Any]:
    """A file's pages; or the files that a pattern matches, in the order of their numbers."""
    if not is_pattern(path):
        return np.asarray(isolated.call(read_pages, path))
    files = sorted(path.parent.glob("*".join(map(glob.escape, path.name.split("*")))), key=_natural)
    if not (files := [file for file in files if not file.name.startswith(".")]):
        raise InputError("no file matches this pattern")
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


def _natural(file: Path) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", file.name))]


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
        if len(shapes := {series.shape for series in file.series}) != 1:
            raise InputError(f"holds pictures of different shapes: {sorted(shapes)}")
        first = file.series[0]
        if first.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE:
            raise InputError("holds indices into a palette of colours; save it as grey values")
        shape = (len(file.series), *first.shape)
        limits.check_dense(shape, first.dtype.itemsize, path.stat().st_size)
        try:
            pictures = [series.asarray(maxworkers=1) for series in file.series]
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            raise InputError("to unpack this file, install the package imagecodecs") from None
    return np.stack(pictures) if pictures[1:] else pictures[0]


def save(picture: NDArray[Any], path: Location) -> None:
    """Write grey values in float32, with a page for each slice of a volume."""
    import tifffile

    if picture.ndim < 2:
        raise InputError("x has no grid of two or more axes, so it is not a picture")
    contents = io.BytesIO()
    tifffile.imwrite(contents, picture.astype(np.float32), photometric="minisblack")
    publish_file(Path(path), contents.getvalue())
