"""Plans for the C-shape phantom of AAPM Task Group 119, which comes with pyRadPlan. Doses in Gy."""

import numpy as np

from .planning import coplanar, engine, term, write

NAMES = {"target": "OuterTarget", "core": "Core", "body": "BODY"}
SETUP_ERROR, RANGE_ERROR = 3.0, 0.035  # mm; a share of the stopping power


def dose(phantom, beams, plan, voxel, overlaps=True, **settings):
    """The matrix, the grid and the structures, on cubic voxels of this many mm."""
    from supersplit.interop import pyradplan

    plan.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", voxel)}} | settings
    plan.prop_opt = {"apply_overlap": not overlaps}
    dij = engine().calc_dose_influence(*phantom, beams, plan)
    problem = pyradplan.problem(*phantom, beams, dij, plan)
    structures = {ours: problem.regions[theirs].index for ours, theirs in NAMES.items()}
    return problem.A, problem.y_shape, structures


def bounds(core):
    return [
        term("box", "target", lower=47.5, upper=55),
        term("box", "core", upper=core),
        term("box", "body", upper=55),
    ]


def bounded(out, particle, count, beamlet, voxel, core, **further):
    """From `count` evenly spaced beams. The body includes the target and the core."""
    phantom = engine().load_tg119()
    plan = coplanar(particle, np.arange(count) * (360 / count), beamlet)
    A, grid, structures = dose(phantom, engine().generate_stf(*phantom, plan), plan, voxel)
    aims = {"feasible": [], "tv": [term("tv", "target")], "mean": [term("mean", "core")]}
    problems = {name: (bounds(core), objectives) for name, objectives in aims.items()}
    write(out, {"dose": A}, grid, structures, problems | further)


def small(out, beamlet=10.0):
    bounded(out, "photons", 5, beamlet, voxel=8.0, core=30, infeasible=(bounds(core=25), []))


def full(particle, count, out, beamlet=5.0):
    bounded(out, particle, count, beamlet, voxel=5.0, core=15)


def errors():
    """Each scenario's name, the move of its isocentre, and the factor on its stopping powers."""
    yield "nominal", 0.0, 1.0
    for axis, direction in zip("xyz", np.eye(3), strict=True):
        for move in (SETUP_ERROR, -SETUP_ERROR):
            yield f"{axis}{move:+g}", move * direction, 1.0
    yield "short", 0.0, 1 + RANGE_ERROR
    yield "long", 0.0, 1 - RANGE_ERROR


def robust(out, beamlet=8.0):
    """Two proton beams in nine scenarios. No voxel belongs to two structures."""
    phantom, plan = engine().load_tg119(), coplanar("protons", [45, 315], beamlet)
    planned, matrices = engine().generate_stf(*phantom, plan), {}
    for name, move, factor in errors():
        beams = planned.model_copy(deep=True)
        for beam in beams.beams:
            beam.iso_center = beam.iso_center + move
        table = engine().ct.default_hlut("protons") * [1, factor]
        matrices[name], grid, structures = dose(
            phantom, beams, plan, voxel=6.0, overlaps=False, hlut=table, calc_let=False
        )
    aims = [
        term("squared-deviation", "target", reference=50, weight=1000),
        term("squared-overdose", "core", reference=25, weight=300),
        term("squared-overdose", "body", reference=30, weight=100),
    ]
    kinds = ("expected", "composite")
    problems = {kind: ([], [aim | {"robust": kind} for aim in aims]) for kind in kinds}
    write(out, matrices, grid, structures, problems)
