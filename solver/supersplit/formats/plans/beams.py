"""A beam's beamlets as a fluence map: where each lies, as seen from the source."""

import math

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Tree

_OFF_CENTRE = 0.05  # of the spacing: how far a beamlet may lie from the centre of its cell
_SPARSEST = 1000  # cells for each beamlet, beyond which the places cannot be meant as a map


def fluence_map(places: Array, energies: Array, spacing: float) -> Tree:
    """The `shape` and `cells` of a beam's block. Raises InputError if its beamlets form no map.

    `places` has a row (x, y, z) for each beamlet, in the beam's eye view, where y runs along the
    beam. On the map x runs to the right and z up. Each energy has a tile of its own, the lowest
    first. An empty row and column lie between the tiles, so spots of two layers are no neighbours.
    """
    if not (0 < spacing < math.inf and np.isfinite(places).all() and np.isfinite(energies).all()):
        raise InputError("its spacing, places or energies are not finite")
    steps = np.c_[places[:, 2].max() - places[:, 2], places[:, 0] - places[:, 0].min()] / spacing
    if np.abs(steps - steps.round()).max() > _OFF_CENTRE:
        raise InputError(f"its beamlets do not lie on a square grid of {spacing:g} mm")
    levels, layer = np.unique(energies, return_inverse=True)
    tile, across = steps.round().max(axis=0) + 2, math.ceil(math.sqrt(levels.size))
    lengths = tile * (math.ceil(levels.size / across), across) - 1
    if lengths.prod() > _SPARSEST * len(places):
        raise InputError("its beamlets lie too far apart")
    at = steps.round() + tile * np.c_[layer // across, layer % across]
    shape = tuple(map(int, lengths))
    cells = np.ravel_multi_index(tuple(at.astype(np.intp).T), shape)
    if np.unique(cells).size < cells.size:
        raise InputError("two of its beamlets have the same place and energy")
    return {"shape": shape, "cells": cells}
