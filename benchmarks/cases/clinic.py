"""What a clinic adds to the plans of a neck case, and how a planner meets a protocol by hand."""

from dataclasses import replace

import scipy.sparse as sp

import supersplit as ss

CLEARANCE = 0.01  # Gy: the cases' tolerance, so that a voxel which is held does meet its dose


def additions(beamlets):
    """Each plan's name -> the problem file that it starts from, and its further terms.

    All but `protocol` are convex. The cases have no fluence maps, so the beamlets that count as
    neighbours are those that follow one another in x.
    """

    def eud(on, exponent, **more):
        return ss.EUD(exponent=exponent, on=on, **more)

    steps = sp.eye_array(beamlets - 1, beamlets, k=1) - sp.eye_array(beamlets - 1, beamlets)
    powers = {"SpinalCord": 8, "Brainstem": 8, "LeftParotid": 2}
    parotids = ss.Mean(on="LeftParotid"), ss.Mean(on="RightParotid")
    return {
        "eud": ("penalty", *(eud(on, power, weight=100) for on, power in powers.items())),
        "eud-only": (
            "feasible",
            eud("SpinalCord", 8),
            eud("Brainstem", 8),
            *parotids,
            eud("rest", 4),
        ),
        "eud-bounds": (
            "penalty",
            ss.EUDBound(on="SpinalCord", exponent=8, upper=18),
            ss.EUDBound(on="PTV70", exponent=-10, lower=69),
        ),
        "smooth": ("penalty", ss.Quadratic((steps.T @ steps).tocsr(), on="x", weight=0.02)),
        "fluence-tv": ("penalty", ss.TotalVariation(on="x", weight=0.1)),
        "protocol": (
            "penalty",
            ss.DoseVolumeBound(68, on="PTV70", at_least=0.95),
            ss.DoseVolumeBound(54, on="PTV56", at_least=0.95),
            ss.DoseVolumeBound(15, on="LeftParotid", at_most=0.3),
            ss.Box(on="SpinalCord", upper=28),
        ),
    }


def plans(folder):
    """Name -> problem, for the case in this folder."""
    usual = {name: ss.load(folder / f"{name}.toml") for name in ("penalty", "feasible")}
    beamlets, made = usual["penalty"].shape[1], {}
    for name, (start, *terms) in additions(beamlets).items():
        made[name] = replace(
            usual[start],
            constraints=[*usual[start].constraints, *(t for t in terms if isinstance(t, ss.Set))],
            objectives=[*usual[start].objectives, *(t for t in terms if not isinstance(t, ss.Set))],
            x_shape=(beamlets,) if name == "fluence-tv" else None,
        )
    return made


def as_box(bound, voxels, dose, name):
    """A dose-volume bound as a box on the voxels that come nearest to meeting it in this dose."""
    rising = voxels[dose[voxels].argsort()]
    if bound.at_most is None:
        excused = int((1 - bound.at_least) * voxels.size)
        return ss.Box(lower=bound.dose + CLEARANCE, on=ss.Block(name, "y", rising[excused:]))
    held = voxels.size - int(bound.at_most * voxels.size)
    return ss.Box(upper=bound.dose - CLEARANCE, on=ss.Block(name, "y", rising[:held]))


def by_rounds(problem, rounds=3):
    """Solve without the dose-volume bounds. Then, in each round, with boxes in their place."""
    bounds = [term for term in problem.constraints if term.kind == "dose-volume"]
    others = [term for term in problem.constraints if term.kind != "dose-volume"]
    result = ss.solve(replace(problem, constraints=others))
    for _ in range(rounds):
        boxes = [
            as_box(bound, problem.regions[bound.target].positions(), result.y, f"held {number}")
            for number, bound in enumerate(bounds)
        ]
        result = ss.solve(replace(problem, constraints=others + boxes), start=result)
    return result
