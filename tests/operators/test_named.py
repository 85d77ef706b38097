"""Named operators against dense algebra, SciPy and the geometry of line integrals."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit.core.kernels import limit_threads
from supersplit.operators import (
    Composition,
    ConeBeam,
    Convolution,
    Diagonal,
    FiniteDifferences,
    Identity,
    ParallelBeam,
    Scaled,
    Stack,
    Wavelet,
)
from supersplit.operators.base import OPERATORS


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


def dense(product, size):
    return np.column_stack([product(unit) for unit in np.eye(size)])


STORED = sp.random_array((7, 20), density=0.3, rng=1, dtype=np.float32)
GRADIENT = FiniteDifferences((4, 5), spacing=(0.5, 2))

EXACT_SQUARES = {
    "identity": Identity(5),
    "diagonal": Diagonal(noise(2, 3)),
    "gradient": GRADIENT,
    "one axis": FiniteDifferences((3, 4, 2), axes=1),
    "flat axis": FiniteDifferences((1, 4, 1)),
    "blur": Convolution((5, 6), noise(3, 2)),
    "periodic": Convolution((3, 4, 5), noise(2, 3, 4), "periodic"),
    "fft": Convolution((15, 16), noise(15, 14)),
    "separable": Convolution((7, 8), np.outer(noise(6), noise(7)), "periodic"),
    "beam": ParallelBeam((6, 9), 8),
    "off centre": ParallelBeam((7, 5), [3, 100, 225, -30], detectors=6, center=1.3),
    "narrow detectors": ParallelBeam((5, 5), 5, spacing=0.3),
    "wide detectors, slices": ParallelBeam((2, 6, 6), 3, spacing=1.7),
    "beside the detectors": ParallelBeam((4, 4), 3, detectors=3, center=-1e6),
    "fan": ConeBeam((6, 9), [0, 45, 100, 225, -30, 90], spacing=1.3, source=12, distance=20),
    "fan off centre": ConeBeam((70, 3), 4, 5, 0.3, 9, source=40, distance=40),
    "transposed": GRADIENT.T,
    "scaled": Scaled(STORED, -0.1),
    "vertical": Stack([GRADIENT, STORED, noise(2, 20)]),
    "horizontal": Stack([STORED, Identity(7)], "horizontal"),
    "weighted": Composition([Diagonal(noise(40)), GRADIENT, Diagonal(noise(20))]),
}
ALL = EXACT_SQUARES | {
    "reflect": Convolution((5, 6), noise(4, 3), "reflect"),
    "cone": ConeBeam((5, 11, 9), [0, 45, 200], (4, 9), (1.2, 3.3), 2.3, source=12, distance=20),
    "fine cone": ConeBeam((2, 3, 4), [10], spacing=0.5, source=9, distance=12),
    "sum": GRADIENT - 2 * noise(40, 20),
    "wavelet": Wavelet((8, 6), "db2", 2),
    "odd wavelet": Wavelet((3, 7, 5), "sym4", 3, axes=(1, 2)),
    "wide kernel": Convolution(3, noise(9), "reflect"),
    "fft reflect": Convolution(100, noise(250), "reflect"),
    "product": Composition([STORED, Scaled(Convolution((4, 5), noise(3, 3)), 2)]),
}


@pytest.mark.parametrize("A", ALL.values(), ids=ALL)
def test_adjoint_entries_and_copies_are_the_same_matrix(A):
    m, n = A.shape
    matrix = dense(A.matvec, n)
    assert matrix.shape == (m, n)
    assert pytest.approx(matrix, abs=1e-12) == dense(A.rmatvec, m).T
    assert A.entries().matrix.toarray() == pytest.approx(matrix, abs=1e-12)
    assert A.entries().size <= A.entry_count
    for copy in (OPERATORS.build(A.to_tree()), pickle.loads(pickle.dumps(A))):
        assert np.array_equal(aslinearoperator(copy) @ noise(n), A @ noise(n))


@pytest.mark.parametrize("A", ALL.values(), ids=ALL)
def test_products_leave_their_input_alone(A):
    for product, size in ((A.matvec, A.shape[1]), (A.rmatvec, A.shape[0])):
        given = noise(size)
        assert not np.shares_memory(product(given), given)
        assert np.array_equal(given, noise(size))


@pytest.mark.parametrize("A", EXACT_SQUARES.values(), ids=EXACT_SQUARES)
def test_sums_of_squares_are_exact(A):
    m, n = A.shape
    squares = dense(A.matvec, n) ** 2
    assert A.row_squares(noise(n) ** 2) == pytest.approx(squares @ noise(n) ** 2, abs=1e-10)
    assert A.column_squares(noise(m) ** 2) == pytest.approx(noise(m) ** 2 @ squares, abs=1e-10)
    assert A.column_squares(2.0) == pytest.approx(2 * squares.sum(axis=0), abs=1e-10)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("zero", "constant"), ("periodic", "wrap"), ("reflect", "reflect")]
)
@pytest.mark.parametrize(
    ("grid", "widths"),
    [((5000,), (4,)), ((9, 12), (3, 4)), ((30, 41), (17, 20)), ((6, 7, 8), (3, 1, 2))],
)
def test_convolution_is_scipys(grid, widths, boundary, mode):
    x, kernel = noise(*grid), noise(*widths)
    wanted = ndimage.convolve(x, kernel, mode=mode)
    assert Convolution(grid, kernel, boundary) @ x == pytest.approx(wanted.ravel(), abs=1e-11)


@pytest.mark.parametrize("flaw", [0, 1e-9])
def test_a_separable_kernel_gives_the_same(flaw):
    x, kernel = noise(9, 8, 7), np.einsum("i,j,k", noise(4), noise(5), noise(3))
    kernel[0, 0, 0] += flaw
    A, wanted = Convolution(x.shape, kernel, "reflect"), ndimage.convolve(x, kernel).ravel()
    assert A @ x == pytest.approx(wanted, abs=1e-12, rel=0)
    assert A.rmatvec(wanted) @ x.ravel() == pytest.approx(wanted @ wanted, rel=1e-12)


def test_differences_are_numpys():
    x = noise(4, 5)
    wanted = [np.diff(x, axis=0, append=x[-1:]) / 0.5, np.diff(x, axis=1, append=x[:, -1:]) / 2]
    assert GRADIENT @ x == pytest.approx(np.ravel(wanted))


def test_combinations_are_those_of_matrices():
    a, b, c = noise(3, 4), noise(2, 4), noise(4, 6)
    A = Stack([Composition([Stack([a, Scaled(b, 3)]), c]), Identity(5)], "horizontal")
    wanted = np.hstack([np.vstack([a, 3 * b]) @ c, np.eye(5)])
    assert dense(A.matvec, 11) == pytest.approx(wanted)


@pytest.mark.parametrize("spacing", [0.5, 1.0, 2.0])
def test_projection_of_a_gaussian_is_its_line_integral(spacing):
    angles, center, spread = np.array([0, 20, 45, 90, 133, 250.0]), 40.3, 4.0
    rows, columns = np.indices((61, 80))
    right, up = columns - 39.5, 30 - rows
    image = np.exp(-((right - 9) ** 2 + (up - 5) ** 2) / (2 * spread**2))
    peak = 9 * np.cos(np.deg2rad(angles)) + 5 * np.sin(np.deg2rad(angles))
    offsets = (np.arange(90) - center) * spacing - peak[:, None]
    wanted = np.sqrt(2 * np.pi) * spread * np.exp(-(offsets**2) / (2 * spread**2))
    A = ParallelBeam(image.shape, angles, detectors=90, center=center, spacing=spacing)
    assert A @ image == pytest.approx(wanted.ravel(), abs=0.01 * wanted.max())


@pytest.mark.parametrize(
    "A",
    [
        ParallelBeam((200, 210), 50),
        Convolution((600, 500), noise(5, 5)),
        Convolution((200, 150), noise(21, 21)),
    ],
    ids=["beam", "direct", "fft"],
)
def test_products_do_not_depend_on_the_threads(A):
    x, y = noise(A.shape[1]), noise(A.shape[0])
    results = []
    for count in (1, 3):
        with limit_threads(count):
            results.append(np.r_[A.matvec(x), A.rmatvec(y)])
    assert np.array_equal(*results)
    assert A.matvec(x) @ y == pytest.approx(x @ A.rmatvec(y), rel=1e-10)


def test_a_huge_operator_costs_nothing_to_describe():
    grid = (10**6, 10**6)
    tracemalloc.start()
    blur = Convolution(grid, np.ones((30, 30)))
    parts = [ParallelBeam(grid, 10**9), FiniteDifferences(grid), Scaled(Identity(10**12), 2)]
    A = Composition([Stack(parts), blur])
    assert A.shape == (10**9 * 1414214 + 3 * 10**12, 10**12)
    assert A.entries() is None
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_a_part_without_entries_leaves_the_whole_without():
    A = Stack([Identity(4), aslinearoperator(noise(3, 4))])
    assert A.entries() is None
    assert Composition([A, np.zeros((4, 4))]).entries() is None
    with pytest.raises(ss.InputError, match="cannot be saved"):
        A.to_tree()


def test_describing_an_operator_does_not_import_numba():
    code = (
        "import sys; from supersplit.operators import ParallelBeam; ParallelBeam((9, 9), 3).shape; "
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ParallelBeam(9, 3), r"grid: expected \(rows, columns\)"),
        (lambda: ParallelBeam((9, 9), 22.5), "angles: expected a whole number"),
        (lambda: ParallelBeam((9, 9), []), "angles: expected a count"),
        (lambda: ParallelBeam((9, 9), [0, np.nan]), "angles: is NaN at index 1"),
        (lambda: ParallelBeam((9, 9), 3, spacing=0), "spacing: must lie in"),
        (lambda: Convolution((9, 9), [1, 2]), "kernel: has shape .* needs 2 axes"),
        (lambda: Convolution(9, 1.0), "kernel: has shape"),
        (lambda: Convolution((1, 10**4), np.ones((10**4, 1))), "kernel: .* far beyond"),
        (lambda: Convolution(9, [1], "wrap"), "boundary: unknown value"),
        (lambda: FiniteDifferences((3, 3), axes=2), "axes: 2 is out of range"),
        (lambda: FiniteDifferences((3, 3), axes=(1, 1)), "axes: .* more than once"),
        (lambda: FiniteDifferences((3, 3), spacing=(1, 1, 1)), "spacing: has 3 values"),
        (lambda: FiniteDifferences((3, 0)), "grid: must be at least 1"),
        (lambda: Diagonal(2.0), "values: expected one for each"),
        (lambda: Stack([Identity(2), Identity(3)]), "item 2 has 3 columns, but item 1 has 2"),
        (lambda: Stack([]), "operators: the list is empty"),
        (lambda: Composition([Identity(2), Identity(3)]), "item 1 has 2 columns"),
        (lambda: Scaled("A", 2), "operator: expected an array"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ss.InputError, match=message):
        make()


def test_a_problem_takes_the_grids_of_its_operator():
    beam = ParallelBeam((4, 5), 3, detectors=6)
    weighted = ss.Problem(Composition([Diagonal(noise(18)), Scaled(beam, 2), Identity(20)]))
    assert (weighted.x_shape, weighted.y_shape) == ((4, 5), (3, 6))
    stacked = ss.Problem(Stack([STORED, beam]))
    assert (stacked.x_shape, stacked.y_shape) == ((4, 5), None)
