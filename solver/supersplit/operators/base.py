"""What the solver asks of A."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, overload

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, IndexArray, Values
from supersplit.core.kernels import blas_threads, in_parallel
from supersplit.core.meter import spend
from supersplit.core.spec import Registry, Spec

if TYPE_CHECKING:
    from supersplit.operators.matrix import Matrix

_PROBES = 12
_RUN = 2**20  # entries that are made dense at a time: they stay in a core's cache
_LANES = 8  # sums, each of its own runs, so that the total does not depend on the threads

Inverse = Callable[[Array, float, Array], None]
"""Given (v, shift, out), writes roughly (G + shift I)^-1 v to out, for a Gram matrix G.

For each shift > 0 it must be linear, symmetric and positive definite. Its errors cost only time.
"""


@dataclass(frozen=True, eq=False)
class Operator(Spec, ABC):
    """A real linear map y = A x, given by its products. The base class of all operators.

    Vectors are flat, in C order, and `x_shape` and `y_shape` give their grids. `A @ x` is the
    product with a vector or a picture, and SciPy's `aslinearoperator` accepts an operator. `A.T`,
    `A @ B`, `2 * A`, `A + B` and `A - B` are operators again, which can be saved and sent to a
    server if their parts can.

    Notes
    -----
    To write your own, make a frozen dataclass with `shape`, `forward` and `adjoint`. `Problem`
    tests that the two products are each other's transposes. The solver calls `matvec` and
    `rmatvec`, which count the product, so an operator made of others calls their `forward` and
    `adjoint`. All else that can be overridden is optional.

    To use it in problem files and on servers too, give it a `kind`, and annotate each field with
    a check from `supersplit.core.fields`. Then name the class in the `pyproject.toml` of a package
    that the client, the server and its workers all have::

        [project.entry-points."supersplit.operators"]
        running-sum = "my_package:RunningSum"

    Allocate nothing large on construction, because a server checks `shape` against its limits
    afterwards. A plug-in that cannot be loaded fails only the problems that name it, and none can
    replace a built-in kind.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from typing import Annotated
    >>> from supersplit.core.fields import Integer
    >>> @dataclass(frozen=True, eq=False)
    ... class RunningSum(ss.Operator):
    ...     kind = "running-sum"
    ...     size: Annotated[int, Integer(least=1)]
    ...
    ...     @property
    ...     def shape(self):
    ...         return self.size, self.size
    ...
    ...     def forward(self, x):
    ...         return x.cumsum()
    ...
    ...     def adjoint(self, y):
    ...         return y[::-1].cumsum()[::-1].copy()
    >>> A = RunningSum(3)
    >>> A @ [1, 2, 3]
    array([1., 3., 6.])
    >>> (2 * A.T) @ [1, 2, 3]
    array([12., 10.,  6.])
    """

    dtype: ClassVar[np.dtype[np.float64]] = np.dtype(np.float64)
    stored: ClassVar[bool] = False
    """Whether this is a stored matrix, whose norms are exact and whose rows can be taken out."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of rows, which is the length of y, and of columns, which is that of x."""

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """A x, as a new array. `x` is flat, contiguous and float64, and must not be changed."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """The transpose of A times y, on the same terms."""

    def forward_into(self, x: Array, out: Array) -> None:
        """Write A x to `out`. Override this where it saves making a long vector."""
        out[:] = self.forward(x)

    def adjoint_into(self, y: Array, out: Array) -> None:
        """Write the transpose of A times y to `out`."""
        out[:] = self.adjoint(y)

    @property
    def precision(self) -> float:
        """The relative rounding error of a product."""
        return float(np.finfo(np.float64).eps)

    @property
    def exact_adjoint(self) -> bool:
        """False if `adjoint` only comes near the transpose. Nothing is proved through it then."""
        return True

    @property
    def x_inverse(self) -> Inverse | None:
        """An approximate inverse of AᵀA, if one costs far less than a product.

        It is a function of (v, shift, out) that writes roughly (AᵀA + shift·I)⁻¹ v to `out`. For
        each shift > 0 it must be linear, symmetric and positive definite. Its errors cost time,
        but do not change the answer.
        """
        return None

    @property
    def y_inverse(self) -> Inverse | None:
        """The same for AAᵀ, such as the ramp filter of a projector."""
        return None

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        """The grid of x, if the operator knows it. A problem that states none takes this one."""
        return None

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        """The grid of y, likewise."""
        return None

    def entries(self) -> "Matrix | None":
        """The same map as a stored matrix, if it is one or is sparse enough to become one.

        `A.entries().matrix` is the array. A named operator writes out up to 50 million entries.
        """
        return None

    def gathered(self) -> "Matrix | None":
        """As `entries`, but fetched into this process if they are elsewhere. For a small A only."""
        return self.entries()

    def matvec(self, x: Any) -> Array:
        """A x, as a flat vector. `x` may be any array with one value for each column."""
        spend(products=1)
        return self.forward(_operand(x, self.shape[1]))

    def rmatvec(self, y: Any) -> Array:
        """The transpose of A times y, likewise."""
        spend(products=1)
        return self.adjoint(_operand(y, self.shape[0]))

    # Arithmetic gives named operators. They are built on this class, so are found by their kind.

    __array_ufunc__: ClassVar[None] = None
    """Makes NumPy leave `array @ A` and `number * A` to the methods below."""

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return _named("transposed", self)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: Any) -> "Operator | Array":
        """With an array, which may have the shape of its grid, A x. Otherwise the composition."""
        if _is_map(other):
            return _named("composition", [self, other])
        return self.matvec(other)

    def __rmatmul__(self, other: Any) -> "Operator | Array":
        """A matrix on the left gives the composition, and a vector the transposed product."""
        if _is_map(other) or np.ndim(other) == 2:
            return _named("composition", [other, self])
        return self.rmatvec(other)

    def __mul__(self, factor: float) -> "Operator":
        if not isinstance(factor, numbers.Real):
            raise InputError(
                "an operator is multiplied by a number; for a product of two, write A @ B, and "
                "for a factor on each row, Diagonal(factors) @ A"
            )
        return _named("scaled", self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: Any) -> "Operator":
        return _named("sum", [self, other])

    def __radd__(self, other: Any) -> "Operator":
        """The built-in `sum` starts from 0."""
        return self if isinstance(other, int) and not other else _named("sum", [other, self])

    def __sub__(self, other: Any) -> "Operator":
        return self + _named("scaled", other, -1.0)

    def __rsub__(self, other: Any) -> "Operator":
        return _named("sum", [other, -self])

    def rows(self, index: IndexArray) -> "Operator":
        """The operator made of these rows, which are distinct."""
        return _Rows(self, index)

    def columns(self, index: IndexArray) -> "Operator":
        """The operator made of these columns, which are distinct. Stored entries are copied."""
        return _Columns(self, index)

    def row_lengths(self) -> IndexArray | None:
        """The number of entries in each row, if they are stored."""
        return None

    def part(self, rows: IndexArray, columns: IndexArray) -> "Part":
        """These sorted rows and columns of a stored matrix."""
        raise NotImplementedError

    def row_squares(self, weights: Values = 1.0) -> Array:
        """For each row, the sum of weights[j] * A[i, j]**2. Estimated, if there are no entries."""
        return _probe(self.matvec, np.sqrt(weights), self.shape[1])

    def column_squares(self, weights: Values = 1.0) -> Array:
        """For each column, the sum of weights[i] * A[i, j]**2, likewise."""
        return _probe(self.rmatvec, np.sqrt(weights), self.shape[0])


@dataclass(frozen=True, eq=False)
class Derived(Operator):
    """An operator made of those in its fields, and no more exact than they are."""

    @cached_property
    def _operands(self) -> list[Operator]:
        values = [getattr(self, field.name) for field in fields(self)]
        items = [item for v in values for item in (v if isinstance(v, tuple) else [v])]
        return [item for item in items if isinstance(item, Operator)]

    @property
    def precision(self) -> float:
        return max(operand.precision for operand in self._operands)

    @property
    def exact_adjoint(self) -> bool:
        return all(operand.exact_adjoint for operand in self._operands)


@dataclass(frozen=True, eq=False)
class Squarable(Operator):
    """An operator whose products can be taken with each entry squared."""

    @abstractmethod
    def forward(self, x: Array, square: bool = False) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array, square: bool = False) -> Array: ...

    def row_squares(self, weights: Values = 1.0) -> Array:
        spend(products=1)
        return self.forward(np.full(self.shape[1], weights, np.float64), square=True)

    def column_squares(self, weights: Values = 1.0) -> Array:
        spend(products=1)
        return self.adjoint(np.full(self.shape[0], weights, np.float64), square=True)


@dataclass(frozen=True, eq=False)
class Part(Operator):
    """A working set of rows and columns, on which Newton steps are taken."""

    stored = True

    @abstractmethod
    def normal(self, x: Array, weights: Array) -> Array:
        """A' diag(weights) A x, in one pass."""

    @abstractmethod
    def gram(self, weights: Array, precision: type[np.floating[Any]]) -> NDArray[Any]:
        """The upper triangle of A' diag(weights) A, in Fortran order. Weights may be 0."""

    @abstractmethod
    def toarray(self) -> NDArray[Any]: ...

    def border(self, weights: NDArray[Any], chosen: IndexArray) -> NDArray[Any]:
        """The `chosen` columns of A' diag(weights) A, in the precision of the weights."""
        (m, n), precision = self.shape, weights.dtype
        runs = np.array_split(np.arange(m), 1 + m * n // _RUN)
        sums = np.zeros((min(len(runs), _LANES), n, chosen.size), precision)

        def work(lane: int) -> None:
            for run in runs[lane :: len(sums)]:
                entries = self.part(run, np.arange(n)).toarray().astype(precision, copy=False)
                sums[lane] += entries.T @ (entries[:, chosen] * weights[run, None])

        spend()
        with blas_threads(1):
            in_parallel(work, len(sums))
        total: NDArray[Any] = sums.sum(axis=0)
        return total


def _named(kind: str, *arguments: Any) -> Operator:
    return OPERATORS[kind](*arguments)


def _is_map(value: Any) -> bool:
    """Whether it is an operator or a sparse matrix."""
    return hasattr(value, "matvec") or hasattr(value, "tocsr")


def _operand(vector: Any, size: int) -> Array:
    flat = np.ascontiguousarray(vector, dtype=np.float64).reshape(-1)
    if flat.size != size:
        raise InputError(f"the operator takes {size} values, got {flat.size}")
    return flat


def _probe(product: Any, scale: Values, size: int) -> Array:
    generator = np.random.default_rng(0)
    total: Array = product(scale * generator.standard_normal(size)) ** 2
    for _ in range(_PROBES - 1):
        total += product(scale * generator.standard_normal(size)) ** 2
    return total / _PROBES


@dataclass(frozen=True, eq=False)
class _Rows(Derived):
    whole: Operator
    index: IndexArray

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.index.size, self.whole.shape[1]

    def forward(self, x: Array) -> Array:
        return self.whole.forward(x)[self.index]

    def adjoint(self, y: Array) -> Array:
        padded = np.zeros(self.whole.shape[0])
        padded[self.index] = y
        return self.whole.adjoint(padded)


@dataclass(frozen=True, eq=False)
class _Columns(Derived):
    whole: Operator
    index: IndexArray

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], self.index.size

    def _padded(self, x: Values) -> Array:
        padded = np.zeros(self.whole.shape[1])
        padded[self.index] = x
        return padded

    def forward(self, x: Array) -> Array:
        return self.whole.forward(self._padded(x))

    def adjoint(self, y: Array) -> Array:
        return self.whole.adjoint(y)[self.index]

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self.whole.row_squares(self._padded(weights))

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.whole.column_squares(weights)[self.index]


class _Operators(Registry[Operator]):
    """The built-in kinds and a site's own. A broken plug-in fails only those who ask for it."""

    def load(self) -> None:
        from importlib.metadata import entry_points

        super().load()
        self._broken: dict[str, Exception] = {}
        for point in entry_points(group="supersplit.operators"):
            if point.name in self._entries:
                continue
            try:
                cls = point.load()
                if not (isinstance(cls, type) and issubclass(cls, Operator)):
                    raise TypeError(f"{point.value} is not a subclass of Operator")
                if cls.kind != point.name:
                    raise TypeError(f"{point.value} has the kind {cls.kind!r}")
                self.add(point.name, cls)
            except Exception as error:
                self._broken[point.name] = error

    def __getitem__(self, name: object) -> type[Operator]:
        if isinstance(name, str) and name not in self.entries() and name in self._broken:
            cause = self._broken[name]
            raise InputError(
                f"the operator kind {name!r} is installed but cannot be loaded: {cause}"
            )
        return super().__getitem__(name)


OPERATORS = _Operators("operator kind", "supersplit.operators")
