"""The [plan] table on its way from a file to a result, and out again as DICOM."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest
from click.testing import CliRunner

import supersplit as ss
from formats.helpers import refusal, written
from report.helpers import result_at, result_with
from supersplit.formats.native.problem_file import save
from supersplit.formats.plans.dicom import save_dose
from supersplit_client.cli.app import supersplit
from supersplit_proto import codec
from supersplit_proto.v1 import solver_pb2 as pb

DOSE = np.random.default_rng(0).uniform(0, 2, (3, 4, 5))
PLAN = ss.Plan(
    fractions=30,
    per_fraction=True,
    rbe=1.1,
    axes="zxy",
    spacing=[2, 3, -4],
    origin=[-10, 20.5, 100],
    frame_of_reference="1.2.3",
    patient_id="Größe 7",
    study="1.2.4",
    ct=np.arange(120).reshape(3, 8, 5),
    ct_shape=[3, 8, 5],
    warnings=["Mind the RBE."],
)


def test_a_plan_follows_its_problem_everywhere(tmp_path):
    save(ss.Problem(np.eye(60), y_shape=DOSE.shape, plan=PLAN), tmp_path)
    sent = pb.Problem()
    codec.Encoder().problem(ss.load(tmp_path).to_tree(), sent)
    received = ss.Problem.from_tree(codec.Decoder().outline(sent) | {"operator": np.eye(60)})
    codec.decode_result(codec.encode_result(result_at(received, DOSE))).save(tmp_path / "out")
    result = ss.load_result(tmp_path / "out")
    np.testing.assert_equal(ss.Plan.of(result.outline).to_tree(), PLAN.to_tree())
    assert "Warning: Mind the RBE." in result._repr_html_()
    for command in ("check {}", "export {0}/out {0}/w.mat", "export {0}/out {0}/dose.DCM"):
        done = CliRunner().invoke(supersplit, command.format(tmp_path).split())
        assert "Warning: Mind the RBE." in done.output
    assert pydicom.dcmread(tmp_path / "dose.DCM").Modality == "RTDOSE"


def test_axes_and_the_ct_follow_the_order_that_y_declares(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(6))
    np.save(tmp_path / "ct.npy", cube := np.arange(12).reshape(2, 2, 3))
    text = """
        operator = {file = "A.npy"}
        y = {shape = [1, 2, 3], order = "F"}
        plan = {axes = "yxz", spacing = [1, 2, 3], ct = "ct.npy", ct_shape = [2, 2, 3]}
    """
    plan = ss.load(written(tmp_path / "problem.toml", text)).plan
    assert plan.axes == "zxy"
    assert np.array_equal(plan.ct.reshape(plan.ct_shape), cube.T)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fractions": None}, "per_fraction: needs"),
        ({"spacing": [1, 2]}, "three numbers"),
        ({"spacing": [1, 0, 2]}, "cannot be 0"),
        ({"spacing": None}, "spacing: is needed"),
        ({"ct_shape": [3, 10, 4]}, "multiple"),
        ({"ct_shape": None}, "has 120 values, but 60"),
        ({"ct": [np.nan]}, "finite"),
        ({"frame_of_reference": "mine"}, "UID"),
        ({"study": "mine"}, "study: a UID"),
        ({"patient_id": "a\\b"}, "patient_id"),
    ],
)
def test_a_bad_plan(changes, cause):
    assert cause in refusal(lambda: result_with(DOSE, plan=replace(PLAN, **changes)))


def test_the_dose_is_filed_with_its_ct_unless_it_is_anonymous(tmp_path):
    result, file = result_with(DOSE, plan=PLAN), tmp_path / "dose.dcm"
    save_dose(result, file)
    data = pydicom.dcmread(file)
    assert (data.PatientID, data.StudyInstanceUID) == ("Größe 7", "1.2.4")
    save_dose(result, file, anonymous=True)
    data = pydicom.dcmread(file)
    assert not data.PatientID and data.StudyInstanceUID != "1.2.4"


def test_a_dose_of_one_slice_is_a_plain_image(tmp_path):
    save_dose(result_with(DOSE[:1], plan=ss.Plan(spacing=[1, 1, 1])), tmp_path / "dose.dcm")
    data = pydicom.dcmread(tmp_path / "dose.dcm")
    assert "GridFrameOffsetVector" not in data and "FrameIncrementPointer" not in data
    np.testing.assert_allclose(data.pixel_array * data.DoseGridScaling, DOSE[0], atol=1e-8)


def test_each_voxel_of_the_dicom_dose_is_in_its_place(tmp_path):
    for _ in range(2):
        save_dose(result_with(100 * DOSE, plan=PLAN, y_unit="cGy"), tmp_path / "dose.dcm")
    data = pydicom.dcmread(tmp_path / "dose.dcm")
    assert (data.DoseUnits, data.DoseType, data.FrameOfReferenceUID) == ("GY", "EFFECTIVE", "1.2.3")
    corner, (down, across) = data.ImagePositionPatient, data.PixelSpacing
    for (frame, row, column), level in np.ndenumerate(data.pixel_array):
        x, y = corner[0] + column * across, corner[1] + row * down
        z = corner[2] + data.GridFrameOffsetVector[frame]
        at = round((z - 100) / -4), round((x + 10) / 2), round((y - 20.5) / 3)
        assert level * data.DoseGridScaling == pytest.approx(33 * DOSE[at], abs=1e-7)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (result_with(DOSE, y_unit="Gy"), "no dose on a patient's grid"),
        (result_with(DOSE, plan=PLAN, y_unit="HU"), "needs a dose in Gy"),
        (result_with(DOSE - 1, plan=PLAN), "negative"),
        (result_with(DOSE, plan=PLAN), "not a dose that supersplit wrote"),
    ],
)
def test_a_refused_export_leaves_the_file(tmp_path, result, cause):
    assert cause in refusal(save_dose, result, file := written(tmp_path / "ct.dcm", "a slice"))
    assert file.read_text() == "a slice"
