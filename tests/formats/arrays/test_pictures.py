"""TIFF stacks and slices of arrays in; pictures out."""

import base64
import io
import re

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import supersplit as ss
from supersplit.formats.arrays import tiff
from supersplit.formats.arrays.references import read_vector
from supersplit.formats.disk import isolated
from supersplit.operators import Identity

STACK = np.random.default_rng(0).integers(0, 60_000, (11, 5, 6)).astype(np.uint16)


@pytest.fixture(scope="module", autouse=True)
def one_child():
    with isolated.shared_child():
        yield


def by_pillow(path, pages, **keys):
    first, *others = map(Image.fromarray, pages)
    first.save(path, save_all=True, append_images=others, **keys)


def page_by_page(path):
    for page in STACK:
        tifffile.imwrite(path, page, append=True)


def stored_unevenly(path, thumbnail=False):
    with tifffile.TiffWriter(path) as file:
        for number, page in enumerate(STACK):
            packing, kind = "zlib" if number == 3 else None, "f4" if number == 5 else "u2"
            file.write(page.astype(kind), compression=packing, metadata=None)
        if thumbnail:
            file.write(STACK[0, ::2, ::2], subfiletype=1, metadata=None)


def added_to_imagej(path):
    tifffile.imwrite(path, STACK[:-1], imagej=True)
    tifffile.imwrite(path, STACK[-1], append="force", metadata=None)


WRITERS = {
    "pillow": lambda path: by_pillow(path, STACK),
    "deflate": lambda path: by_pillow(path, STACK, compression="tiff_adobe_deflate"),
    "imagej": lambda path: tifffile.imwrite(path, STACK, imagej=True, byteorder=">"),
    "big": lambda path: tifffile.imwrite(path, STACK.astype(np.float32), bigtiff=True),
    "appended": page_by_page,
    "uneven": stored_unevenly,
    "with a thumbnail": lambda path: stored_unevenly(path, thumbnail=True),
    "added to imagej": added_to_imagej,
    "one header": lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_the_pages_of_a_file_are_a_stack(tmp_path, write):
    write(tmp_path / "scan.TIF")
    np.testing.assert_array_equal(read_vector("scan.TIF", tmp_path), STACK)


def test_numbered_files_are_a_stack_in_the_order_of_their_numbers(tmp_path):
    for number, page in enumerate(STACK):
        by_pillow(tmp_path / f"view[a]_{number}.tif", [page])
    np.testing.assert_array_equal(read_vector("view[a]_*.tif", tmp_path), STACK)
    with pytest.raises(ss.InputError, match="no file matches"):
        read_vector("dark*.tif", tmp_path)
    by_pillow(tmp_path / "view[a]_11.tif", [STACK[0, 1:]])
    with pytest.raises(ss.InputError, match=r"_11.tif: has shape \(4, 6\)"):
        read_vector("view*.tif", tmp_path)


@pytest.mark.parametrize(
    ("names", "clear"),
    [
        ("a-1.tif a-2.TIF A-10.tif", True),
        ("0.25.tif 0.50.tif 1.00.tif", True),
        ("a_-20.tif a_-10.tif a_-5.tif", False),
        ("a_-1.tif a_0.tif a_1.tif", False),
        ("0.25.tif 0.5.tif 0.75.tif", False),
        ("a1.tif a01.tif a2.tif", False),
        ("a1.tif a1-copy.tif a2.tif", False),
        ("dark.tif view1.tif view2.tif", False),
    ],
)
def test_files_are_stacked_only_in_an_order_that_is_clear(tmp_path, names, clear):
    for name, page in zip(names.split(), STACK, strict=False):
        tifffile.imwrite(tmp_path / name, page)
    if clear:
        np.testing.assert_array_equal(read_vector("*.tif", tmp_path), STACK[:3])
    else:
        with pytest.raises(ss.InputError, match="is in doubt"):
            read_vector("*.tif", tmp_path)


def test_values_are_those_that_imagej_shows(tmp_path):
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(path := tmp_path / "scan.tif", STACK, imagej=True, metadata=signed)
    np.testing.assert_array_equal(read_vector(path), STACK.astype(int) - 32768)
    tifffile.imwrite(path, STACK, imagej=True, metadata=signed | {"cf": 4})
    with pytest.raises(ss.InputError, match="not linear"):
        read_vector(path)


def test_a_stack_that_is_cut_short_or_uneven_is_refused(tmp_path):
    by_pillow(path := tmp_path / "scan.tif", STACK)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ss.InputError, match="cut short or damaged"):
        read_vector(path)
    by_pillow(path, [STACK[0], STACK[0, 1:]])
    with pytest.raises(ss.InputError, match="different shapes"):
        read_vector(path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    with h5py.File(folder / "scan.h5", "w") as file:
        file["data"] = STACK
    with h5py.File(folder / "huge.h5", "w") as file:
        file.create_dataset("data", (10**4,) * 3, "f4", chunks=(1, 10, 10))[7, :2, :2] = 3
    np.save(folder / "scan.npy", STACK)
    return folder


@pytest.mark.parametrize("file", ["scan.h5", "scan.npy"])
@pytest.mark.parametrize(
    ("text", "at"),
    [("::4, 0", np.s_[::4, 0]), ("[-1, ::-2, 1:]", np.s_[-1, ::-2, 1:]), ("1,2,3", np.s_[1, 2, 3])],
)
def test_a_slice_is_numpys(folder, file, text, at):
    np.testing.assert_array_equal(read_vector({"file": file, "slice": text}, folder), STACK[at])


def test_only_the_slice_of_a_dataset_is_read(folder):
    assert read_vector({"file": "huge.h5", "slice": "7, 0, :3"}, folder).tolist() == [3, 3, 0]
    with pytest.raises(ss.InputError, match="unpacks to more than"):
        read_vector({"file": "huge.h5", "slice": ":100"}, folder)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("11", "out of range"),
        (":, :7", "out of range for axis 1"),
        ("3:3", "selects nothing"),
        ("0,0,0,0", "has 4 axes"),
        ("1.5", "expected an index"),
    ],
)
def test_a_wrong_slice_is_refused(folder, text, message):
    with pytest.raises(ss.InputError, match=message):
        read_vector({"file": "scan.h5", "slice": text}, folder)


def test_a_result_gives_its_picture(tmp_path):
    corner = ss.Block("corner", "y", slice(6), (2, 3))
    fixed = [ss.Box(STACK, STACK, on="x")]
    result = ss.solve(ss.Problem(Identity(330), fixed, blocks=[corner], x_shape=STACK.shape))
    np.testing.assert_array_equal(result.shaped("corner"), STACK[0, 0].reshape(2, 3))
    tiff.save(result.shaped(), tmp_path / "x.tif")
    with Image.open(tmp_path / "x.tif") as pages:
        pages.seek(10)
        np.testing.assert_array_equal(pages, STACK[10])
    png = base64.b64decode(re.search(r'base64,([^"]+)', result._repr_html_())[1])
    shown, middle = np.array(Image.open(io.BytesIO(png)))[..., 0], STACK[5]
    np.testing.assert_allclose(shown, 255 * ((middle - middle.min()) / np.ptp(middle)), atol=2)
