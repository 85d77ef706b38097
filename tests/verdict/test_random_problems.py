"""The generator of planted problems: however one is written, it is the problem that is judged."""

import runpy
from pathlib import Path

import numpy as np
import pytest

random_problems = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "random_problems.py")


@pytest.mark.parametrize("wild", [False, True])
def test_the_planted_point_has_the_figures_that_the_generator_gives_it(wild):
    seen = set()
    for seed in range(150):
        drawn = random_problems["draw"](seed, wild=wild)
        seen.update(drawn.traits)
        model, x = drawn.problem.model, drawn.x
        y, sizes = model.operator.matvec(x), np.abs(drawn.A) @ np.abs(x)
        assert (np.abs(y - drawn.A @ x) <= 1e-12 * sizes).all(), seed
        total, rounding = random_problems["total"](drawn, x)
        assert abs(model.total(model.values(x, y)) - total) <= rounding, seed
        if drawn.truth != "infeasible":
            share = 1e-7 if drawn.truth == "rounded" else 1e-12
            assert model.proximity(x, y) <= share * np.linalg.norm(np.r_[sizes, x]), seed
    assert seen == {*random_problems["FORMS"], "far units", "float32", "custom terms"}
