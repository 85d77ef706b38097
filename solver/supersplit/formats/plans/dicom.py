"""A result's dose as DICOM RT Dose (PS3.3, A.18), for other viewers."""

import io
import re
from importlib import metadata
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, RTDoseStorage, RTPlanStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.formats.disk import publishing
from supersplit.formats.disk.paths import Location, reading
from supersplit.model.plan import Plan, Ruler
from supersplit.model.result import Result

_MAKER = "supersplit"
_GRAYS = {"": 1.0, "c": 0.01, "m": 0.001}
_LEVELS = 2**31 - 2**10
"""Some readers take pixels as signed, and the scaling loses digits as it is written."""
_ROUNDING = 1e-6
"""Of the highest dose: a negative dose no larger than this is written as 0."""
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("StudyID", "AccessionNumber", "ReferringPhysicianName", "OperatorsName", "SeriesNumber"),
    "PositionReferenceIndicator",
)
"""Attributes that the standard wants present, if only empty."""


def save_dose(result: Result, path: Location, *, anonymous: bool = False) -> None:
    """Write a result's dose as a DICOM RT Dose: the whole course in Gy, times any RBE.

    Parameters
    ----------
    result : Result
        Its y must be a dose on a grid with coordinates, as that of an imported plan is.
    path : str or path
        The file. One that supersplit did not write is never replaced.
    anonymous : bool, default False
        Leave out the plan's patient id and study, with which the dose is otherwise filed.

    Raises
    ------
    InputError
        If y is no such dose, or the file cannot or may not be written.
    """
    file, plan = Path(path), Plan.of(result.outline)
    dose, rulers = _upright(result, plan)
    if file.is_file() and file.stat().st_size:
        with reading(file):
            if not _is_ours(file):
                raise InputError("exists, and is not a dose that supersplit wrote; name another")
    data = _header(plan, result.status)
    if not anonymous:
        if not (plan.patient_id or "").isascii():
            data.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
        data.PatientID, data.StudyInstanceUID = plan.patient_id, plan.study or generate_uid(None)
    _add_grid(data, dose, *rulers)
    contents = io.BytesIO()
    data.save_as(contents, enforce_file_format=True)
    publishing.publish_file(file, contents.getvalue())


def _upright(result: Result, plan: Plan) -> tuple[Array, list[Ruler]]:
    """The total dose in Gy as (z, y, x), with each axis ascending."""
    if plan.rulers is None:
        raise InputError(
            "the result is no dose on a patient's grid, so it cannot be written as DICOM: import "
            "the case again, or give its problem [y] shape and [plan] spacing"
        )
    unit = result.outline["y"].get("unit", "Gy")
    if not (gray := re.match(r"(?i)\s*([cm]?)gy", unit)):
        raise InputError(f"the unit of y is {unit!r}, but DICOM needs a dose in Gy")
    dose = result.y * plan.to_total * _GRAYS[gray[1].lower()]
    if not np.isfinite(dose).all() or dose.min() < -_ROUNDING * dose.max():
        raise InputError("the dose is negative or not finite in places, which DICOM cannot hold")
    order = [plan.axes.index(name) for name in "zyx"]
    dose = dose.clip(0).reshape(result.outline["y"]["shape"]).transpose(order)
    rulers = [plan.rulers[axis] for axis in order]
    for axis, ruler in enumerate(rulers):
        if ruler.spacing < 0:
            dose = np.flip(dose, axis)
            rulers[axis] = Ruler(ruler.name, ruler.at(dose.shape[axis] - 1), -ruler.spacing)
    return dose, rulers


def _is_ours(file: Path) -> bool:
    try:
        return bool(pydicom.dcmread(file, stop_before_pixels=True).get("Manufacturer") == _MAKER)
    except Exception:  # on a damaged file the library raises anything at all
        return False


def _header(plan: Plan, status: str) -> pydicom.Dataset:
    data = pydicom.Dataset()
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    for name in _UNKNOWN:
        setattr(data, name, None)
    data.SOPClassUID, data.Modality, data.InstanceNumber = RTDoseStorage, "RTDOSE", 1
    for level in ("SOP", "Study", "Series"):
        setattr(data, f"{level}InstanceUID", generate_uid(None))
    data.FrameOfReferenceUID = plan.frame_of_reference or generate_uid(None)
    data.Manufacturer, data.SoftwareVersions = _MAKER, metadata.version("supersplit")
    data.SeriesDescription = "Research only: not for treating a patient"
    data.DoseUnits, data.DoseSummationType = "GY", "PLAN"
    data.DoseType = "PHYSICAL" if plan.rbe == 1 else "EFFECTIVE"
    data.DoseComment = f"{status}; RBE {plan.rbe:g}" + "; the case has warnings" * bool(
        plan.warnings
    )
    treatment = pydicom.Dataset()  # the dose of a plan must name one
    treatment.ReferencedSOPClassUID = RTPlanStorage
    treatment.ReferencedSOPInstanceUID = generate_uid(None)
    data.ReferencedRTPlanSequence = [treatment]
    return data


def _add_grid(data: pydicom.Dataset, dose: Array, z: Ruler, y: Ruler, x: Ruler) -> None:
    def decimals(*values: float) -> list[str]:
        return [format_number_as_ds(float(value)) for value in values]

    data.ImagePositionPatient = decimals(x.origin, y.origin, z.origin)
    data.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    data.PixelSpacing = decimals(y.spacing, x.spacing)
    data.SliceThickness = decimals(z.spacing)
    frames, data.Rows, data.Columns = dose.shape
    if frames > 1:  # one slice is a plain image: the standard allows no list of one offset
        data.NumberOfFrames = frames
        data.GridFrameOffsetVector = decimals(*(z.spacing * np.arange(frames)))
        data.FrameIncrementPointer = pydicom.tag.Tag("GridFrameOffsetVector")
    data.SamplesPerPixel, data.PhotometricInterpretation = 1, "MONOCHROME2"
    data.BitsAllocated, data.BitsStored, data.HighBit, data.PixelRepresentation = 32, 32, 31, 0
    data.DoseGridScaling = scaling = f"{dose.max() / _LEVELS or 1:.8e}"
    data.PixelData = np.rint(dose / float(scaling)).astype("<u4").tobytes()
