"""What a user gives as an operator: a matrix, a table, or an object like SciPy's LinearOperator."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError, within
from supersplit.core.fields import (
    Array,
    Choice,
    Field,
    Files,
    Flag,
    Function,
    Tree,
    expected,
    numeric,
)
from supersplit.core.kernels import blas_threads
from supersplit.core.meter import Cost, metered
from supersplit.core.spec import parameters
from supersplit.operators.base import OPERATORS, Inverse, Operator
from supersplit.operators.matrix import Matrix

# Loose enough for an exact adjoint computed in float32; a wrong one misses by far more.
_ADJOINT_TOLERANCE = 1e-4
_FURTHEST_GAIN = 2.0  # an inexact adjoint that is off by more than this factor is a mistake
_SYMMETRY_TOLERANCE = 1e-2


def as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    if sp.issparse(A) or isinstance(A, np.ndarray | list | tuple):
        return Matrix(A)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return Foreign(A)
    raise expected("an array, a sparse matrix or a LinearOperator", A)


class Operand(Field):
    """An operator: any that `Problem` takes or, in a tree, a table with `file` or `kind`."""

    def check(self, value: Any) -> Operator:
        return as_operator(value)

    def read(self, value: Any, files: Files | None) -> Any:
        if isinstance(value, Mapping) and not (files and "file" in value):
            return OPERATORS.build(value, files)
        return files.operator(value) if files and isinstance(value, str | Mapping) else value


def parts(operator: Operator) -> Iterator[Operator]:
    """The operator, and all that it is made of."""
    yield operator
    for name in parameters(type(operator)):
        value = vars(operator).get(name)  # so that a matrix still in its file stays there
        for part in value if isinstance(value, tuple) else [value]:
            if isinstance(part, Operator):
                yield from parts(part)


def _is_subclassed(operator: Operator) -> bool:
    return not type(operator).__module__.startswith("supersplit.")


def has_subclass(operator: Operator) -> bool:
    return any(map(_is_subclassed, parts(operator)))


def is_built_in(operator: Operator) -> bool:
    return not any(isinstance(part, Foreign) or _is_subclassed(part) for part in parts(operator))


def require_adjoint(operator: Operator) -> None:
    """Test the parts that are subclasses of the user's or a site's. `Foreign` tests itself."""
    for part in filter(_is_subclassed, parts(operator)):
        with within(repr(part.kind or type(part).__name__)):
            Foreign(part, exact_adjoint=part.exact_adjoint)


def adjoint_mismatch(operator: Operator) -> float:
    """The dot test: <Ax, y> against <x, A'y>, relative to the size that either usually has."""
    m, n = operator.shape
    generator = np.random.default_rng(0)
    worst = 0.0
    for _ in range(2):
        x, y = generator.standard_normal(n), generator.standard_normal(m)
        image, back = operator.forward(x), operator.adjoint(y)
        if not (np.isfinite(image).all() and np.isfinite(back).all()):
            raise InputError("its products hold NaN or infinite values")
        usual = max(float(np.linalg.norm(image)), float(np.linalg.norm(back)))
        worst = max(worst, abs(float(image @ y - x @ back)) / usual if usual else 0.0)
    return worst


@dataclass(frozen=True, eq=False)
class Foreign(Operator):
    """An operator from SciPy, PyLops or elsewhere, with what the solver cannot find out about it.

    `Problem` takes such an operator as it is, so this class is needed only for the further
    arguments. The operator is code, and cannot be saved in a problem file or sent to a server.

    Parameters
    ----------
    wrapped : object
        Anything with `shape`, `matvec` and `rmatvec`, in float32 or float64.
    exact_adjoint : bool, default True
        If true, `rmatvec` is tested, and refused unless it is the transpose of `matvec`. Say False
        if it only comes near, as in many GPU projectors. Then `feasible` is checked as ever, but
        there is no bound, certificate or ray, and methods that need the transpose refuse.
    like : Operator, optional
        A named operator that does nearly the same. It lends its grids and its filter.
    inverse : callable, optional
        Your own filter: a function of (v, shift) that returns roughly (AAᵀ + shift·I)⁻¹ v. For
        each shift it must be linear, symmetric and positive definite.
    side : {"y", "x"}, default "y"
        "x" if `inverse` is for AᵀA instead.

    Examples
    --------
    >>> from scipy.sparse.linalg import LinearOperator
    >>> ours = ss.operators.ParallelBeam((8, 8), angles=4)
    >>> near = ss.operators.ParallelBeam((8, 8), angles=4, center=5.55)
    >>> pair = LinearOperator(ours.shape, matvec=ours.matvec, rmatvec=near.rmatvec)
    >>> ss.operators.Foreign(pair, like=ours, exact_adjoint=False).x_shape
    (8, 8)
    """

    wrapped: Any
    _: KW_ONLY
    exact_adjoint: Annotated[bool, Flag()] = True
    like: Annotated[Operator | None, Operand()] = None
    inverse: Annotated[Callable[[Array, float], Any] | None, Function()] = None
    side: Annotated[str, Choice("x", "y")] = "y"

    def validate(self) -> None:
        if not (hasattr(self.wrapped, "matvec") and hasattr(self.wrapped, "shape")):
            raise expected("a LinearOperator, such as aslinearoperator(matrix)", self.wrapped)
        if len(self.wrapped.shape) != 2 or min(self.wrapped.shape) < 1:
            raise InputError(f"expected a shape (rows, columns), got {self.wrapped.shape}")
        if self.like is not None and self.like.shape != self.shape:
            raise InputError(f"like: has shape {self.like.shape}, but the operator {self.shape}")
        if self._mismatch > _ADJOINT_TOLERANCE and self.exact_adjoint:
            raise InputError(
                "rmatvec is not the adjoint of matvec: <Ax, y> and <x, A'y> differ by "
                f"{self._mismatch:.2g} of their size. If it is meant only to come near, say "
                "supersplit.operators.Foreign(A, exact_adjoint=False)"
            )
        if not self.exact_adjoint:
            self._test_gain()
        if self.inverse is not None:
            self._test_inverse()

    def _test_gain(self) -> None:
        x = np.random.default_rng(0).random(self.shape[1])
        image = self.forward(x)
        gain = float(x @ self.adjoint(image) / (image @ image)) if image.any() else 1.0
        if not 1 / _FURTHEST_GAIN <= gain <= _FURTHEST_GAIN:
            raise InputError(
                f"rmatvec is far from the adjoint of matvec: <x, A'Ax> is {gain:.2g} times "
                "<Ax, Ax>. Check its scale, and the order of its axes"
            )

    def _test_inverse(self) -> None:
        u, v = np.random.default_rng(0).standard_normal((2, self.shape[self.side == "x"]))
        images = np.empty((2, u.size))
        for vector, image in zip((u, v), images, strict=True):
            self._invert(vector, 1.0, image)
        usual = np.linalg.norm(images)
        if not (u @ images[0] > 0 and v @ images[1] > 0 and usual < np.inf):
            raise InputError("inverse: it must be finite and positive definite")
        if abs(v @ images[0] - u @ images[1]) > _SYMMETRY_TOLERANCE * usual:
            raise InputError("inverse: it must be symmetric")

    def _invert(self, v: Array, shift: float, out: Array) -> None:
        assert self.inverse is not None
        result = numeric(self.inverse(v.copy(), shift), "numbers from inverse").reshape(-1)
        if result.size != v.size:
            raise InputError(f"inverse: returned {result.size} values for {v.size}")
        out[:] = result

    @cached_property
    def _mismatch(self) -> float:
        return adjoint_mismatch(self)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.wrapped.shape[0]), int(self.wrapped.shape[1])

    @property
    def precision(self) -> float:
        return max(super().precision, min(self._mismatch, _ADJOINT_TOLERANCE))

    @property
    def x_inverse(self) -> Inverse | None:
        if self.inverse is not None:
            return self._invert if self.side == "x" else None
        return self.like.x_inverse if self.like else None

    @property
    def y_inverse(self) -> Inverse | None:
        if self.inverse is not None:
            return self._invert if self.side == "y" else None
        return self.like.y_inverse if self.like else None

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return self.like.x_shape if self.like else self._grid("dims")

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return self.like.y_shape if self.like else self._grid("dimsd")

    def _grid(self, name: str) -> tuple[int, ...] | None:
        """PyLops' name for a grid."""
        grid = getattr(self.wrapped, name, None)
        return tuple(map(int, grid)) if isinstance(grid, tuple) and len(grid) > 1 else None

    def forward(self, x: Array) -> Array:
        return self._apply("matvec", x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        if not hasattr(self.wrapped, "rmatvec"):
            raise InputError("it has no adjoint: give it an rmatvec")
        return self._apply("rmatvec", y, self.shape[1])

    def _apply(self, name: str, vector: Array, size: int) -> Array:
        # Both ends are copied: foreign code may write to its input, or reuse its output buffer.
        try:
            # It may call a named operator, whose product is not another one.
            with metered(Cost()), blas_threads(None):
                output = getattr(self.wrapped, name)(vector.copy())
        except NotImplementedError:
            raise InputError(f"it has no adjoint or no product: give it {name}") from None
        except ValueError as error:
            raise InputError(f"{name} failed on {vector.size} values: {error}") from error
        result = np.array(numeric(output, f"numbers from {name}"), np.float64).reshape(-1)
        if result.size != size:
            raise InputError(f"{name} returned {result.size} values, but its shape says {size}")
        return result

    def to_tree(self) -> Tree:
        raise InputError(
            "an operator written in Python cannot be saved or sent to a server; use a matrix, a "
            "named operator, or one registered in the entry-point group supersplit.operators"
        )
