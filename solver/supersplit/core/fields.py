"""The kinds of value that a parameter can hold, each with its check.

A parameter is declared as `name: Annotated[type, Field]`. Python arguments, problem files, flags
and the wire all pass through the same `Field.check`.
"""

import math
import numbers
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, unknown, within

if TYPE_CHECKING:
    Array: TypeAlias = NDArray[np.float64]
    IndexArray: TypeAlias = NDArray[np.intp]
else:  # `help` would spell out NumPy's parameters in every signature
    Array = IndexArray = np.ndarray
Values: TypeAlias = float | Array
Tree: TypeAlias = dict[str, Any]
"""Plain data in the shape of a problem file, with arrays in place of file names."""

NO_BOUND = 1e19
"""A bound this large stands for none: files often write "no bound" as 1e20 or so."""

Reference: TypeAlias = str | Mapping[str, Any]
"""A file name, or a table with the key `file` and whatever else its reader needs."""


class Files(Protocol):
    """Reads what a problem file refers to. Data from the wire has none, so opens no path."""

    def vector(self, reference: Reference) -> Any: ...
    def indices(self, reference: Reference) -> Any: ...
    def matrix(self, reference: Reference) -> Any: ...
    def operator(self, reference: Reference) -> Any: ...


def expected(what: str, value: object) -> InputError:
    return InputError(f"expected {what}, got {reprlib.repr(value)}")


def numeric(value: object, what: str) -> NDArray[Any]:
    """`value` as an array of real numbers or booleans, not copied if it is one."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise expected(what, value) from None
    if array.dtype.kind == "c":
        raise InputError("complex values are not supported")
    if array.dtype.kind not in "biuf":
        raise expected(what, value)
    return array


class Field(ABC):
    def __repr__(self) -> str:
        return type(self).__name__

    @abstractmethod
    def check(self, value: Any) -> Any:
        """The value in its normal form. Raises InputError if it is not valid."""

    def read(self, value: Any, files: Files | None) -> Any:
        """The value of a tree's entry, with the files that it names read."""
        return value


@dataclass(frozen=True)
class Number(Field):
    """A finite real number: `least` and `most` are allowed, `above` and `below` are not."""

    least: float = -math.inf
    most: float = math.inf
    above: float = -math.inf
    below: float = math.inf

    def check(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise expected("a number", value)
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if not math.isfinite(number):
            raise InputError(f"must be finite, got {'NaN' if math.isnan(number) else number}")
        if not (self.least <= number <= self.most and self.above < number < self.below):
            low = f"[{self.least:g}" if self.least > self.above else f"({self.above:g}"
            high = f"{self.most:g}]" if self.most < self.below else f"{self.below:g})"
            raise InputError(f"must lie in {low}, {high}, got {number:g}")
        return number


@dataclass(frozen=True)
class Integer(Field):
    least: int = 0
    most: int = 2**63 - 1

    def check(self, value: Any) -> int:
        whole = isinstance(value, numbers.Integral) or (
            isinstance(value, float) and value.is_integer()
        )
        if isinstance(value, bool) or not whole:
            raise expected("a whole number", value)
        if value < self.least:
            raise InputError(f"must be at least {self.least}, got {value}")
        if value > self.most:
            raise InputError(f"must be at most {self.most}, got {value}")
        return int(value)


class Flag(Field):
    def check(self, value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise expected("true or false", value)
        return bool(value)


class Text(Field):
    def check(self, value: Any) -> str:
        if not isinstance(value, str) or not value:
            raise expected("some text", value)
        return value


class Choice(Field):
    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def check(self, value: Any) -> str:
        if not isinstance(value, str) or value not in self.choices:
            raise unknown("value", value, self.choices)
        return value


class Function(Field):
    """A Python callable. It cannot come from a file or the wire."""

    def check(self, value: Any) -> Any:
        if not callable(value):
            raise expected("a function", value)
        return value


@dataclass(frozen=True)
class Several(Field):
    """A non-empty list of `item`, as a tuple. A single item stands for a list of one."""

    item: Field

    @staticmethod
    def _items(value: Any) -> list[Any]:
        if isinstance(value, np.ndarray) and value.ndim < 2:
            return list(value.reshape(-1).tolist())
        return list(value) if isinstance(value, list | tuple | range) else [value]

    def check(self, value: Any) -> tuple[Any, ...]:
        items = tuple(self.item.check(item) for item in self._items(value))
        if not items:
            raise InputError("the list is empty")
        return items

    def read(self, value: Any, files: Files | None) -> Any:
        items = []
        for position, item in enumerate(self._items(value)):
            with within(f"item {position + 1}"):
                items.append(self.item.read(item, files))
        return items


SHAPE = Several(Integer(least=1))


@dataclass(frozen=True)
class Vector(Field):
    """A number, which stands for every component, or an array. The array is copied."""

    infinite: bool = False

    def check(self, value: Any) -> Values:
        array = np.array(numeric(value, "a number or a list of numbers"), np.float64, order="C")
        bad = np.isnan(array) if self.infinite else ~np.isfinite(array)
        if bad.any():
            at = int(bad.argmax())
            cause = "NaN" if np.isnan(array.flat[at]) else "infinite"
            raise InputError(f"is {cause}" + (f" at index {at}" if array.ndim else ""))
        return array if array.ndim else float(array)

    def read(self, value: Any, files: Files | None) -> Any:
        return files.vector(value) if files and isinstance(value, str | Mapping) else value


class Indices(Field):
    """Distinct 0-based indices, or a boolean mask. Either comes back as an array."""

    def check(self, value: Any) -> NDArray[Any]:
        array = numeric(value, "a list of indices or a mask")
        if not (array.any() if array.dtype == bool else array.size):
            raise InputError("selects nothing")
        if array.dtype == bool:
            return array.copy()
        if array.size != max(array.shape, default=1):
            raise InputError(f"expected a flat list or a boolean mask, got shape {array.shape}")
        array = array.reshape(-1)
        bad = ~((array >= 0) & (array < 2**62) & (array == np.floor(array)))
        if bad.any():
            raise InputError(f"index {array[bad.argmax()]} is out of range or not a whole number")
        indices = array.astype(np.intp)
        ordered = np.sort(indices)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if repeated.size:
            hint = "; a mask must be of booleans" if ordered[-1] <= 1 else ""
            raise InputError(f"index {repeated[0]} is listed more than once{hint}")
        return indices

    def read(self, value: Any, files: Files | None) -> Any:
        return files.indices(value) if files and isinstance(value, str | Mapping) else value


def flattened(values: Array, size: int, shape: tuple[int, ...] | None) -> Array:
    """`values` as a flat vector of `size` entries. It may come in the `shape` of its grid."""
    if values.size != size:
        raise InputError(f"has {values.size} values, but {size} are needed")
    if size != max(values.shape) and shape is not None and values.shape != shape:
        raise InputError(f"has shape {values.shape}, but the grid has shape {shape}")
    return values.reshape(-1)
