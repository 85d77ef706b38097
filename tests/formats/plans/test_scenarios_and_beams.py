"""What the import makes of matRad's scenarios, of robust terms, and of `stf`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from catalogue.test_round_trips import through_a_file, through_the_wire
from formats.helpers import cell, dense, save_v5, save_v73
from formats.plans.test_import import DOSE, goal, imported, one_reader, structure, workspace  # noqa: F401
from supersplit.formats.plans.importing import import_case

CASES = Path(__file__).resolve().parents[4] / "shared" / "cases" / "matrad"
PLACES = [(1, 1, 1), (1, 1, 2), (1, 3, 1), (1, 2, 1)]
"""(CT, shift, range) of each scenario, in an order that is not that of the cell."""


def robust_workspace(*goals, kind="TARGET", places=PLACES, **model):
    doses, mask = np.empty((2, 3, 2), object), np.zeros((2, 3, 2))
    doses.fill(np.empty((0, 0)))
    for number, place in enumerate(np.array(places) - 1, start=1):
        doses[*place], mask[*place] = number * DOSE, 1
    model = {"scenMask": mask, "linearMask": np.array(places, float)} | model
    variables = workspace(structure("s", kind, [1, 2], 1, *goals), pln={"multScen": model})
    variables["dij"]["physicalDose"] = doses
    return variables


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_scenarios_keep_their_numbers_probabilities_and_terms(tmp_path, save):
    kinds = {"none": "nominal", "STOCH": "expected", "OWC": "worst", "COWC": "composite"}
    goals = [goal("SquaredUnderdosing", 50, robustness=kind) for kind in (*kinds, "VWWC")]
    goals += [goal("MinMaxDose", 1, 60, robustness=kind) for kind in ("PROB", "VWWC")]
    variables = robust_workspace(*goals, scenProb=np.array([8.0, 6, 4, 2]))
    problem, _ = imported(tmp_path, variables, save)
    for number in (2, 3, 4):
        assert np.array_equal(dense(problem.scenarios[f"scenario {number}"]), dense(number * DOSE))
    assert list(problem.outline()["probabilities"].values()) == pytest.approx([0.4, 0.3, 0.2, 0.1])
    assert [term.robust for term in problem.objectives] == [*kinds.values(), "voxelwise"]
    assert [term.robust for term in problem.constraints[1:]] == ["expected", "worst"]
    assert problem.plan.warnings == ()


@pytest.mark.parametrize(
    ("term", "robustness", "robust", "words"),
    [
        (("SquaredOverdosing", 50), "VWWC", "voxelwise", "its highest dose; matRad takes each"),
        (("SquaredDeviation", 50), "VWWC", "voxelwise", "its worst dose; matRad takes each"),
        (("MeanDose", 50, 2), "VWWC", "worst", "as for OWC"),
        (("SquaredDeviation", 50), "PROB", "expected", "plus a variance"),
        (("SquaredDeviation", 50), "VWWC_INV", "nominal", "no counterpart"),
    ],
)
def test_a_meaning_that_differs_gets_a_warning(tmp_path, term, robustness, robust, words):
    problem, notes = imported(tmp_path, robust_workspace(goal(*term, robustness=robustness)))
    assert problem.objectives[0].robust == robust and words in problem.plan.warnings[0]
    assert "equally likely" in notes


def test_of_several_ct_phases_the_first_is_kept(tmp_path):
    places, chances = [(1, 1, 1), (2, 1, 1), (1, 2, 1)], np.array([0.3, 0.6, 0.1])
    variables = robust_workspace(goal("SquaredDeviation", 1), places=places, scenProb=chances)
    problem, _ = imported(tmp_path, variables)
    assert problem.outline()["probabilities"] == pytest.approx(
        {"nominal": 0.75, "scenario 3": 0.25}
    )
    assert "CT phases" in problem.plan.warnings[0]


def beam_workspace(*rays):
    """One beam, whose rays are (x, z, energies)."""
    listed = [{"rayPos_bev": [x, 0.0, z], "energy": np.array(own, float)} for x, z, own in rays]
    variables = workspace(structure("s", "TARGET", [1], 1, goal("SquaredDeviation", 1)))
    variables["dij"]["beamNum"] = np.ones(5)
    return variables | {"stf": {"bixelWidth": 5.0, "ray": cell(listed)}}


def tv(problem, x):
    return ss.evaluate(replace(problem, objectives=[ss.TotalVariation(on="beam 1")]), x)


@pytest.mark.parametrize("way", [through_a_file, through_the_wire])
def test_tv_on_a_beam_is_over_a_map_that_it_need_not_fill(tmp_path, way):
    cross = [(x, z, [6]) for x, z in ((0, 5.0), (-5, 0), (0, 0), (5, 0), (0, -5))]
    problem = way(imported(tmp_path, beam_workspace(*cross))[0], tmp_path)
    region, result = problem.regions["beam 1"], tv(problem, [1.0, 2, 4, 7, 8])
    assert (region.grid, region.cells.tolist()) == ((3, 3), [1, 3, 4, 5, 7])
    assert (result.total, result.notes) == (pytest.approx(3 + 2 + np.hypot(3, 4)), ())


def test_spots_of_two_energies_are_no_neighbours(tmp_path):
    problem, _ = imported(tmp_path, beam_workspace((0.0, 0, [90, 80, 70]), (5, 0, [90, 80])))
    assert tv(problem, [1.0, 20, 300, 2, 24]).total == pytest.approx(1 + 4)


@pytest.mark.parametrize(
    ("rays", "cause"),
    [
        ([(0.0, 0, [1, 2, 3]), (3, 0, [1, 2])], "square grid of 5 mm"),
        ([(0.0, 0, [1, 2, 3]), (0, 0, [1, 2])], "same place and energy"),
        ([(0.0, 0, [1, 2, 3]), (5e9, 0, [1, 2])], "too far apart"),
        ([(0.0, 0, [1, 2, 3])], "each of its 5 columns"),
    ],
)
def test_a_beam_with_no_map_says_why_and_so_does_its_tv(tmp_path, rays, cause):
    problem, notes = imported(tmp_path, beam_workspace(*rays))
    result = tv(problem, [1.0, 2, 4, 7, 8])
    assert cause in notes and result.total == 7 and "one-dimensional" in result.notes[0]


def test_cells_in_a_file_follow_its_base_and_order(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(3))
    block = (
        'space = "x"\nindices = [1, 2, 3]\nbase = 1\nshape = [2, 3]\norder = "F"\ncells = [1, 2, 6]'
    )
    (tmp_path / "problem.toml").write_text(f'operator = "A.npy"\n[blocks."beam 1"]\n{block}')
    assert tv(ss.load(tmp_path), [1.0, 3, 9]).total == 2


@pytest.mark.parametrize(
    ("shape", "cells", "message"),
    [
        (None, [0, 1], "needs the shape"),
        ((2, 2), [0, 4], "from 0 to 3"),
        ((2, 2), [0], "2 positions"),
    ],
)
def test_cells_that_do_not_fit_are_refused(shape, cells, message):
    with pytest.raises(ss.InputError, match=message):
        ss.Problem(sp.eye_array(2), blocks=[ss.Block("b", "x", [0, 1], shape, cells)])


@pytest.mark.skipif(not CASES.is_dir(), reason="the real cases are absent")
@pytest.mark.parametrize("name", ["photons_testData", "protons_testData"])
def test_the_beams_of_matrads_own_workspaces_have_maps(tmp_path, name):
    import_case(CASES / f"{name}.mat", tmp_path)
    assert all(len(ss.load(tmp_path).regions[f"beam {n}"].grid) == 2 for n in (1, 2))
