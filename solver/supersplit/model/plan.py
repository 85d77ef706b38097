"""What a treatment plan has besides its terms. It changes no solve; reports and exports use it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, within
from supersplit.core.fields import (
    SHAPE,
    Choice,
    Flag,
    Integer,
    Number,
    Several,
    Text,
    Tree,
    Vector,
    flattened,
    numeric,
)
from supersplit.core.spec import Spec


class _Hounsfield(Vector):
    """Whole Hounsfield units: a CT is large, and only looked at."""

    def check(self, value: Any) -> Any:
        array = numeric(value, "a list of Hounsfield units")
        if not array.ndim or not np.isfinite(array).all():
            raise InputError("expected a finite number for each voxel")
        return np.rint(np.clip(array.astype(np.float32), -(2**15), 2**15 - 1)).astype(np.int32)


class _Texts(Several):
    def check(self, value: Any) -> tuple[Any, ...]:
        return super().check(value) if self._items(value) else ()


@dataclass(frozen=True)
class Ruler:
    """One axis of a grid: where its first cell's centre is, and the step to the next."""

    name: str
    origin: float = 0.0
    spacing: float = 1.0

    def at(self, index: Any) -> Any:
        return self.origin + self.spacing * index


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Spec):
    """How y relates to a course of treatment and to the patient::

        dose of the course = rbe · y · (fractions if per_fraction else 1)

    Criteria, reports and exports use it. All other terms are in the units of y.

    Parameters
    ----------
    fractions : int, optional
        How many the course has.
    per_fraction : bool, default False
        Whether y is the dose of one fraction, and not of the course. It needs `fractions`.
    rbe : float, default 1
        The constant factor from y to the RBE-weighted dose, above 0.
    axes : str, default "zyx"
        The patient's axis along each axis of y's grid. As in DICOM, x runs to the patient's left,
        y to the back and z to the head.
    spacing : tuple of float, optional
        The step between voxels in mm, as (x, y, z). y then needs a grid of three axes.
    origin : tuple of float, optional
        The centre of the first voxel in mm, as (x, y, z). It needs `spacing`.
    frame_of_reference : str, optional
        The DICOM UID of those coordinates, by which viewers match a dose with the CT.
    patient_id, study : str, optional
        The CT's DICOM PatientID and StudyInstanceUID, by which viewers file a dose.
    ct : array, optional
        Hounsfield units over the extent of y's grid. It needs `spacing`.
    ct_shape : tuple of int, optional
        The grid of `ct`, if it is finer than y's. Each length is a multiple of y's.
    warnings : list of str, optional
        What every summary and report of the problem must say.

    Examples
    --------
    >>> plan = ss.Plan(fractions=30, per_fraction=True, rbe=1.1)
    >>> problem = ss.Problem([[1.0]], [ss.Criterion("Dmean <= 70 Gy", on="y")], plan=plan)
    >>> round(ss.evaluate(problem, [2.0]).criteria[0].value, 1)
    66.0
    """

    fractions: Annotated[int | None, Integer(least=1)] = None
    per_fraction: Annotated[bool, Flag()] = False
    rbe: Annotated[float, Number(above=0)] = 1.0
    axes: Annotated[str, Choice(*map("".join, permutations("xyz")))] = "zyx"
    spacing: Annotated[tuple[float, ...] | None, Several(Number())] = None
    origin: Annotated[tuple[float, ...] | None, Several(Number())] = None
    frame_of_reference: Annotated[str | None, Text()] = None
    patient_id: Annotated[str | None, Text()] = None
    study: Annotated[str | None, Text()] = None
    ct: Annotated[NDArray[Any] | None, _Hounsfield()] = None
    ct_shape: Annotated[tuple[int, ...] | None, SHAPE] = None
    warnings: Annotated[tuple[str, ...], _Texts(Text())] = ()

    @classmethod
    def of(cls, outline: Mapping[str, Any]) -> "Plan":
        """That of a problem's outline. One that has none gets a plan that says nothing."""
        with within("plan"):
            return cls.from_tree(outline.get("plan", {}))

    def validate(self) -> None:
        if self.per_fraction and self.fractions is None:
            raise InputError("per_fraction: needs the number of fractions")
        for name, given in (("spacing", self.spacing), ("origin", self.origin)):
            if given is not None and len(given) != 3:
                raise InputError(f"{name}: expected three numbers, [x, y, z], got {len(given)}")
        if self.spacing is None and (self.origin or self.ct is not None):
            raise InputError("spacing: is needed with an origin or a CT")
        if 0 in (self.spacing or ()):
            raise InputError("spacing: cannot be 0")
        for name, uid in (("frame_of_reference", self.frame_of_reference), ("study", self.study)):
            if uid and not self.is_uid(uid):
                raise InputError(f"{name}: a UID is at most 64 digits and dots")
        if self.patient_id and not self.is_id(self.patient_id):
            raise InputError("patient_id: is at most 64 printable characters, with no backslash")

    @staticmethod
    def is_id(text: str) -> bool:
        return 0 < len(text) <= 64 and text.isprintable() and "\\" not in text

    @staticmethod
    def is_uid(text: str) -> bool:
        return len(text) <= 64 and bool(re.fullmatch(r"[0-9]+(\.[0-9]+)*", text))

    def check_grid(self, shape: tuple[int, ...] | None) -> None:
        """Raise InputError unless this fits y's grid."""
        if self.spacing is None:
            return
        if shape is None or len(shape) != 3:
            raise InputError("spacing: y needs a shape of three axes")
        if self.ct is not None:
            fine = self.ct_shape or shape
            if len(fine) != 3 or np.remainder(fine, shape).any():
                raise InputError(f"ct_shape: each length must be a multiple of y's, {shape}")
            with within("ct"):
                flattened(self.ct, math.prod(fine), fine)

    def to_tree(self) -> Tree:
        tree = {k: v for k, v in super().to_tree().items() if k != "warnings" or v}
        return tree if self.ct is None else tree | {"ct": self.ct.reshape(-1)}

    @property
    def to_total(self) -> float:
        """What turns y into the RBE-weighted dose of the whole course."""
        return self.rbe * (self.fractions or 1) if self.per_fraction else self.rbe

    @property
    def rulers(self) -> tuple[Ruler, ...] | None:
        """One for each axis of y's grid, if the spacing is known."""
        if self.spacing is None:
            return None
        by_name = map(Ruler, "xyz", self.origin or (0.0, 0.0, 0.0), self.spacing)
        return tuple(sorted(by_name, key=lambda ruler: self.axes.index(ruler.name)))
