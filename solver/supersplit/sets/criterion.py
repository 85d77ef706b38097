"""A constraint in a planner's words, such as "D95% >= 50 Gy", and the set that it stands for."""

import copy
import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Array, Flag, Text
from supersplit.core.terms import Region
from supersplit.sets._wording import Statement, parse
from supersplit.sets.base import SETS, Set
from supersplit.sets.box import Box
from supersplit.sets.dose_volume import DoseVolumeBound
from supersplit.sets.linear import MeanBound

_WHOLE = 1e-9  # of a voxel: 7% of 100 voxels is 7, though 0.07 * 100 > 7


@dataclass(frozen=True)
class Units:
    """What one unit of y is in Gy over the whole course, and what one voxel holds in cc.

    Either is None if the problem does not say.
    """

    gray: float | None = 1.0
    voxel: float | None = None


@SETS.register
@dataclass(frozen=True, eq=False)
class Criterion(Set):
    """A constraint in a planner's words, as a line of a protocol states it::

        D95% >= 50 Gy       the highest dose that 95% of the voxels reach
        D0.03cc <= 45 Gy    the highest dose that 0.03 cc reach
        V20Gy <= 30%        the share of the voxels that reach 20 Gy
        V60Gy <= 2cc        the volume that reaches 60 Gy
        Dmean <= 26 Gy      the mean dose; likewise Dmax, Dmin and Dmedian
        gEUD(8) <= 26 Gy    mean(dose^8)^(1/8)

    It is on y or a block of y, and is solved as the `DoseVolumeBound`, `MeanBound`, `Box` or
    `EUDBound` that it stands for. `Result.criteria` has the answers. Its kind is `criterion`.
    `Set` describes the shared arguments, of which it does not take `through`.

    Parameters
    ----------
    text : str
        One line as above. The usual other spellings are read too, such as "D95 ≥ 50",
        "D(95%) > 5000 cGy", "D95%[Gy] >= 50", "D0.03ml < 45 Gy(RBE)", "V20 < 30%", "max dose < 45"
        and "EUD(a=8) < 26". The sign < means the same as <=.
    enforce : bool, default True
        If False, the criterion is only reported.

    Notes
    -----
    Doses are those of the whole course, weighted by the RBE. If y is the dose of one fraction,
    say so in the problem's `Plan`, and the criterion is converted. A volume in cc needs the plan's
    `spacing`. A dose in per cent is refused, since no prescription is known.

    Voxels are counted, not interpolated, and a count must hold exactly. A mean, a gEUD, a maximum
    or a minimum passes within the tolerance.

    Examples
    --------
    >>> protocol = [ss.Criterion("D75% >= 50 Gy", on="y"), ss.Criterion("Dmax <= 60 Gy", on="y")]
    >>> result = ss.evaluate(ss.Problem(np.eye(4), protocol), [40, 52, 55, 61])
    >>> [(answer.value, answer.unit, answer.passed) for answer in result.criteria]
    [(52.0, 'Gy', True), (61.0, 'Gy', False)]
    """

    kind = "criterion"
    text: Annotated[str, Text()]
    enforce: Annotated[bool, Flag()] = field(default=True, kw_only=True)
    statement: Statement = field(init=False, repr=False)
    units: Units = field(default=Units(), init=False, repr=False)

    def validate(self) -> None:
        with within(f"text {self.text[:80]!r}"):
            object.__setattr__(self, "statement", parse(self.text))

    def in_units(self, units: Units) -> Self:
        """Raises InputError if they do not say what the text needs."""
        if units.gray is None:
            raise InputError("a criterion speaks of dose, so the unit of y must be Gy or cGy")
        if units.voxel is None and self.statement.volume_unit == "cc":
            raise InputError("a volume in cc needs the size of a voxel: give the plan its spacing")
        term = copy.copy(self)
        object.__setattr__(term, "units", units)
        return term

    def bound(self, region: Region) -> Any:
        """Solvers see the ordinary set that the words stand for."""
        return self.as_set(region.size).bound(region)

    def project(self, z: Array) -> Array:
        return self.as_set(z.size).project(z)

    def as_set(self, size: int) -> Set:
        """On a structure of so many voxels, in the units of y."""
        said = self.statement
        dose = said.dose / self._dose_unit
        sides: dict[str, Any] = {"upper" if said.at_most else "lower": dose}
        match said.statistic:
            case "mean":
                return MeanBound(**sides, on=self.on)
            case "eud":
                from supersplit.sets.eud import EUDBound  # it loads numba

                if said.at_most != (said.exponent > 1) or not dose:
                    raise InputError(
                        "a gEUD can be held under a dose above 0 if its exponent is above 1, and "
                        "over one if that is below 1; any other needs enforce = false"
                    )
                return EUDBound(said.exponent, **sides, on=self.on)
            case "max" | "min" if said.at_most == (said.statistic == "max"):
                return Box(**sides, on=self.on)
            case "V" if said.at_most:  # a voxel at the very dose counts toward the volume
                count = min(math.floor(self._voxels(size) + _WHOLE), size)
                return DoseVolumeBound(math.nextafter(dose, 0), at_most=count / size, on=self.on)
            case "V":
                count = math.ceil(self._within(size) - _WHOLE)
                return DoseVolumeBound(dose, at_least=count / size, on=self.on)
        rank = self._rank(size)
        if said.at_most:
            return DoseVolumeBound(dose, at_most=(rank - 1) / size, on=self.on)
        return DoseVolumeBound(dose, at_least=rank / size, on=self.on)

    def achieved(self, z: Array) -> float:
        """The figure that the text bounds, in the unit that it is asked in."""
        said = self.statement
        match said.statistic:
            case "V":
                count = np.count_nonzero(z >= said.dose / self._dose_unit)
                return int(count) * self._voxel(z.size)
            case "mean":
                dose = z.mean()
            case "eud":
                from supersplit.objectives.power_mean import power_mean  # it loads numba

                dose = power_mean(z, said.exponent)
            case _:
                dose = np.sort(z)[-self._rank(z.size)]
        return float(dose) * self._dose_unit

    def is_passed(self, z: Array, tolerance: float) -> bool:
        """Voxels are counted exactly. A mean, an EUD or an extreme may miss by the tolerance."""
        said = self.statement
        if said.statistic != "eud":
            own = self.as_set(z.size)
            return own.is_met(z) and own.violation(z) <= tolerance
        miss = (self.achieved(z) - said.dose) / self._dose_unit
        return (miss if said.at_most else -miss) <= tolerance

    @property
    def _dose_unit(self) -> float:
        """One unit of y, in the text's unit of dose."""
        return (self.units.gray or 1.0) * (100 if self.statement.dose_unit == "cGy" else 1)

    def _voxel(self, size: int) -> float:
        """One voxel, in the text's unit of volume."""
        return 100 / size if self.statement.volume_unit == "%" else self.units.voxel or 1.0

    def _voxels(self, size: int) -> float:
        return self.statement.volume / self._voxel(size)

    def _within(self, size: int) -> float:
        """The text's volume in voxels, which the structure must have."""
        if (count := self._voxels(size)) > size + _WHOLE:
            held = size * self._voxel(size)
            raise InputError(f"{self.text!r} asks for more than the structure's {held:.4g} cc")
        return count

    def _rank(self, size: int) -> int:
        """Which voxel has the dose in question, counted from 1 at the hottest."""
        if self.statement.statistic in ("max", "min"):
            return 1 if self.statement.statistic == "max" else size
        return max(1, math.ceil(self._within(size) - _WHOLE))
