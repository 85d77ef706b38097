"""A treatment-planning phantom: a horseshoe target around an organ, under seven photon beams.

Lengths are in centimetres. The dose model is a pencil beam in water: plausible, not clinical.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.core.terms import Block
from supersplit.gallery.base import EXAMPLES, Example, Size
from supersplit.model.plan import Plan
from supersplit.model.problem import Problem
from supersplit.objectives.deviation import SquaredDeviation, SquaredOverdose
from supersplit.objectives.variation import TotalVariation
from supersplit.sets.box import Box
from supersplit.sets.criterion import Criterion

_EXTENT = (8.0, 18.0, 24.0)  # along the patient, front to back, left to right
_SEMI_AXES = (8.6, 11.6)  # of the body's elliptic section
_BEAMS = 7
_ANGLES = 2 * np.pi * np.arange(_BEAMS) / _BEAMS
_SETUP_ERRORS = {"back": (0.3, 0.0), "front": (-0.3, 0.0), "left": (0.0, 0.3), "right": (0.0, -0.3)}
_FIELD = (3.2, 5.0)  # half the height and half the width of each beam
_ATTENUATION = 0.045
_BUILD_UP = 0.5
_PENUMBRA = 0.35
_SCATTER = (0.1, 1.0)  # its share of the dose, and its spread
_REACH = 1.6  # beyond this distance from its axis a beamlet gives no dose

_PRESCRIPTION = 60.0
_FRACTIONS = 30
_COVERAGE = 57.0
_IMPOSSIBLE_ORGAN_DOSE = 2.0


@dataclass(frozen=True)
class _Phantom:
    """`centres` has a row for each axis and a column for each voxel; `structures` are masks."""

    shape: tuple[int, ...]
    voxel: float
    centres: Array
    structures: dict[str, NDArray[np.bool_]]


def _phantom(size: int, generator: np.random.Generator) -> _Phantom:
    voxel = _EXTENT[-1] / size
    shape = tuple(round(length / voxel) for length in _EXTENT)
    # One line of voxels lies on the organ's axis, so that no structure is empty on a coarse grid.
    centres = (np.indices(shape).reshape(3, -1) - np.array(shape)[:, None] // 2) * voxel
    along, back, right = centres
    radius, bearing = np.hypot(back, right), np.arctan2(right, -back)
    lobes = 0.25 * np.sin(3 * bearing + generator.uniform(0, 2 * np.pi))
    outer = (4.2 + lobes) * np.sqrt(np.maximum(1 - (along / 2.8) ** 4, 0))
    target = (radius >= 2.0) & (radius <= outer) & (np.abs(bearing) <= 2.1)
    organ = radius <= 1.0
    inside = np.hypot(back / _SEMI_AXES[0], right / _SEMI_AXES[1]) < 1
    structures = {"target": target, "organ": organ, "body": inside & ~target & ~organ}
    return _Phantom(shape, voxel, centres, structures)


def _depth(points: Array, towards_source: Array) -> Array:
    """The distance from points of the section to the skin, along a direction."""
    semi_axes = np.array(_SEMI_AXES)
    p, d = points / semi_axes[:, None], towards_source / semi_axes
    depth: Array = (np.sqrt((d @ p) ** 2 + (d @ d) * (1 - (p**2).sum(axis=0))) - d @ p) / (d @ d)
    return depth


def _profile(offsets: Array, width: float) -> Array:
    """The share of a beamlet's dose at these distances from its axis, along one side."""
    from scipy.special import ndtr

    def blurred(spread: float) -> Any:
        return ndtr((offsets + width / 2) / spread) - ndtr((offsets - width / 2) / spread)

    share, spread = _SCATTER
    profile = (1 - share) * blurred(_PENUMBRA) + share * blurred(spread)
    return np.where(np.abs(offsets) <= _REACH + width / 2, profile, 0.0)


def _beam(
    phantom: _Phantom, angle: float, shift: tuple[float, float] = (0, 0)
) -> tuple[Any, tuple[int, int]]:
    """One beam's columns of the dose matrix, and the shape of its fluence map.

    The patient lies off by `shift`: toward the back, and toward the left.
    """
    width = float(np.clip(2 * phantom.voxel, 0.5, 1.25))
    levels, lanes = (
        (np.arange(count) - (count - 1) / 2) * width
        for count in (round(2 * half / width) for half in _FIELD)
    )
    slices = phantom.shape[0]
    section = phantom.centres[1:].reshape(2, slices, -1)[:, 0]
    inside = np.any([mask.reshape(slices, -1)[0] for mask in phantom.structures.values()], axis=0)
    depth = _depth(section[:, inside], np.array([-np.cos(angle), np.sin(angle)]))
    dose = np.zeros(inside.size)
    dose[inside] = np.exp(-_ATTENUATION * depth) * (1 - 0.7 * np.exp(-depth / _BUILD_UP))
    across = np.array([np.sin(angle), np.cos(angle)]) @ (section + np.array(shift)[:, None])
    # The body is a cylinder and the beam is parallel, so the dose is a product of two factors.
    in_plane = dose[:, None] * _profile(across[:, None] - lanes, width)
    axial = _profile(np.unique(phantom.centres[0])[:, None] - levels, width)
    factors = (sp.csr_array(factor.astype(np.float32)) for factor in (axial, in_plane))
    return sp.kron(*factors, format="csr"), (levels.size, lanes.size)


def _reference_doses(A: Any, phantom: _Phantom) -> dict[str, Array]:
    """Each structure's dose in a least-squares plan that just covers the target."""
    from scipy.optimize import Bounds, minimize

    masks = phantom.structures
    rows = np.flatnonzero(np.diff(A.indptr))
    used = A[rows].astype(np.float64)
    lower = np.where(masks["target"], _PRESCRIPTION, 0.0)[rows]
    upper = np.select([masks["target"], masks["organ"]], [1.0, 0.4], 0.95)[rows] * _PRESCRIPTION
    weights = np.where(masks["target"], 4.0, 1.0)[rows]

    def penalty(x: Array) -> tuple[float, Array]:
        dose = used @ x
        excess = dose - np.clip(dose, lower, upper)
        return float(weights @ excess**2) / 2, used.T @ (weights * excess)

    start = np.zeros(A.shape[1])
    plan = minimize(penalty, start, jac=True, bounds=Bounds(0), options={"maxiter": 25}).x
    dose = A @ plan
    dose *= (_COVERAGE + 0.25) / dose[masks["target"]].min()
    return {name: dose[mask] for name, mask in masks.items()}


def _planning(size: int, generator: np.random.Generator, organ_dose: float | None) -> Problem:
    return _bounded(_phantom(size, generator), organ_dose)


def _robust(size: int, generator: np.random.Generator) -> Problem:
    """Its one enforced criterion allows no dose at all, so it is feasible at any size."""
    phantom = _phantom(size, generator)
    scenarios = {
        name: sp.hstack([_beam(phantom, angle, shift)[0] for angle in _ANGLES], format="csr")
        for name, shift in _SETUP_ERRORS.items()
    }
    constraints = [
        Box(lower=0, on="x"),
        Criterion("V30Gy <= 25%", on="organ", robust="worst"),
        Criterion(f"D95% >= {_COVERAGE:g} Gy", on="target", enforce=False),
        Criterion("D2cc <= 66 Gy", on="body", enforce=False),
    ]
    objectives = [
        SquaredDeviation(_PRESCRIPTION, on="target", weight=100, robust="composite"),
        SquaredOverdose(30, on="body", weight=10, robust="composite"),
    ]
    plan = _bounded(phantom, None)
    return replace(plan, constraints=constraints, objectives=objectives, scenarios=scenarios)


def _bounded(phantom: _Phantom, organ_dose: float | None) -> Problem:
    columns, maps = zip(*(_beam(phantom, angle) for angle in _ANGLES), strict=True)
    A = sp.hstack(columns, format="csr")
    beams = [
        Block(f"beam{number + 1}", "x", indices, maps[number])
        for number, indices in enumerate(np.arange(A.shape[1]).reshape(_BEAMS, -1))
    ]
    target, organ, body = (
        Block(name, "y", np.flatnonzero(mask)) for name, mask in phantom.structures.items()
    )
    # Bounds that a known plan meets with room to spare make the problem feasible at any size.
    most = {name: np.ceil(d.max() + 0.25) for name, d in _reference_doses(A, phantom).items()}
    constraints = [
        Box(lower=0, on="x"),
        Box(lower=_COVERAGE, upper=most["target"], on=target),
        Box(upper=organ_dose or most["organ"], on=organ),
        Box(upper=max(most["body"], most["target"]), on=body),
    ]
    return Problem(
        A,
        constraints,
        [TotalVariation(on=target)],
        blocks=[target, organ, body, *beams],
        y_shape=phantom.shape,
        y_unit="Gy",
        plan=Plan(
            fractions=_FRACTIONS,
            spacing=(10 * phantom.voxel,) * 3,
            origin=tuple(10 * phantom.centres[::-1, 0]),
        ),
    )


_SIZE = Size("voxels across the body", default=36, least=8, most=160)

EXAMPLES.add(
    "planning",
    Example(
        "Radiotherapy: an even dose in a horseshoe target that spares the organ inside it.",
        partial(_planning, organ_dose=None),
        _SIZE,
    ),
)
EXAMPLES.add(
    "planning-robust",
    Example("The planning phantom with a protocol, under setup errors of 3 mm.", _robust, _SIZE),
)
EXAMPLES.add(
    "planning-infeasible",
    Example(
        "The planning phantom with an organ bound that no plan can meet.",
        partial(_planning, organ_dose=_IMPOSSIBLE_ORGAN_DOSE),
        replace(_SIZE, least=24),  # a coarser grid has so few voxels that any doses can be met
    ),
)
