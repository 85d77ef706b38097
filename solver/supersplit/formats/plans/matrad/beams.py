"""The beams of a workspace: their columns from `dij`, and their fluence maps from `stf`."""

from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree
from supersplit.formats.arrays.matlab import flat, number, struct
from supersplit.formats.plans.beams import fluence_map
from supersplit.formats.plans.planning import Case


def carry_over(dij: Tree, stf: Any, case: Case) -> None:
    numbers, rays = (_per_column(dij.get(key), case) for key in ("beamNum", "rayNum"))
    if numbers is None:
        return
    for position, beam in enumerate(np.unique(numbers[np.isfinite(numbers)]), start=1):
        case.beams[f"beam {position}"] = np.flatnonzero(numbers == beam)
    steering = [struct(beam) for beam in flat(stf)]
    if stf is None or len(steering) != len(case.beams):
        cause = "has no stf" if stf is None else "has an stf with another number of beams than dij"
        case.notes.append(f"No fluence maps: the workspace {cause}.")
        return
    for (name, columns), beam in zip(case.beams.items(), steering, strict=True):
        try:
            case.maps[name] = _map(beam, columns.size, None if rays is None else rays[columns])
        except InputError as error:
            case.notes.append(f"No fluence map for {name}: {error}.")


def _per_column(given: Any, case: Case) -> Any:
    fits = isinstance(given, np.ndarray) and given.size == case.dose.shape[1]
    return given.ravel() if fits else None


def _map(beam: Tree, count: int, ray_numbers: Any) -> Tree:
    """The columns go ray by ray, and within a ray energy by energy."""
    rays = [struct(ray) for ray in flat(beam.get("ray"))]
    places, energies = (
        [_numbers(ray.get(key)) for ray in rays] for key in ("rayPos_bev", "energy")
    )
    lengths = [own.size for own in energies]
    if sum(lengths) != count or any(place.size != 3 for place in places):
        raise InputError(f"stf does not give a place and an energy for each of its {count} columns")
    ray = np.repeat(np.arange(len(rays)), lengths)
    if ray_numbers is not None and not np.array_equal(
        np.diff(ray_numbers.astype(float)), np.diff(ray)
    ):
        raise InputError("dij.rayNum does not follow the rays of stf")
    return fluence_map(
        np.array(places)[ray], np.concatenate(energies), number(beam.get("bixelWidth"))
    )


def _numbers(value: Any) -> Any:
    arrays = (leaf.ravel() for leaf in flat(value) if isinstance(leaf, np.ndarray))
    return np.concatenate([np.zeros(0), *arrays])
