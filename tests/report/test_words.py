import numpy as np
import pytest

import supersplit as ss
from supersplit_client.report.words import is_dose


def outline(block="region", lower=0, **problem):
    blocks = [ss.Block(block, "y", [0, 1])] if block else []
    return ss.Problem(np.eye(8), [ss.Box(lower=lower, on="x")], blocks=blocks, **problem).outline()


@pytest.mark.parametrize("unit", ["Gy", "cGy", "gy", "Gy(RBE)", "Gy per fraction", "GyE", "CGE"])
def test_a_dose_unit_decides(unit):
    assert is_dose(outline(block=None, y_unit=unit))


@pytest.mark.parametrize("unit", ["HU", "K", "counts", "grayscale", "gray level", "energy"])
def test_any_other_unit_decides_too(unit):
    assert not is_dose(outline("PTV", y_shape=(2, 2, 2), y_unit=unit))


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ({"y_shape": (2, 2, 2)}, True),
        ({"block": "PTV_70"}, True),
        ({"block": "tumour1", "y_shape": (2, 4)}, True),
        ({"block": "target"}, False),
        ({"block": "cctv"}, False),
        ({"y_shape": (2, 4)}, False),
        ({"y_shape": (2, 2, 2), "block": None}, False),
        ({"y_shape": (2, 2, 2), "lower": -1}, False),
        ({"y_shape": (2, 2, 2), "x_shape": (2, 2, 2)}, False),
    ],
)
def test_with_no_unit_the_form_decides(problem, expected):
    assert is_dose(outline(**problem)) is expected
