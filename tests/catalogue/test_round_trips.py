"""Everything registered comes back the same from a problem file and from the wire."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal, assert_equal

import supersplit as ss
from catalogue.samples import GRID, SIZE, every, planted
from supersplit.formats.native.problem_file import save
from supersplit.methods.base import METHODS
from supersplit.objectives.base import OBJECTIVES
from supersplit.operators.base import OPERATORS
from supersplit.sets.base import SETS
from supersplit.superiorization.steps import STEPS
from supersplit_proto.codec import Decoder, Encoder
from supersplit_proto.v1 import solver_pb2 as pb

BLOCK = ss.Block("part", "x", np.arange(SIZE)[::-1], shape=GRID)


def through_a_file(problem, folder):
    return ss.load(save(problem, folder / "problem"))


def through_the_wire(problem, folder):
    tree, request = problem.to_tree(), pb.SubmitRequest()
    Encoder().problem(tree, request.problem)
    Encoder().table(tree["solve"], request.options)
    request, decoder = pb.SubmitRequest.FromString(request.SerializeToString()), Decoder()
    rest = {
        "operator": decoder.operator(request.problem.operator),
        "solve": decoder.table(request.options),
    }
    return ss.Problem.from_tree(decoder.outline(request.problem) | rest)


def comparable(tree):
    if isinstance(tree, dict):
        return {key: comparable(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [comparable(value) for value in tree]
    return tree.toarray() if sp.issparse(tree) else tree


@pytest.fixture(params=[through_a_file, through_the_wire])
def assert_returns(request, tmp_path):
    def check(problem, **options):
        returned = request.param(problem, tmp_path)
        assert_equal(comparable(returned.to_tree()), comparable(problem.to_tree()))
        first, second = (ss.solve(p, max_iterations=3, **options) for p in (problem, returned))
        assert_array_equal(first.x, second.x)
        assert (first.violations, first.objectives) == (second.violations, second.objectives)

    return check


@every(OPERATORS)
def test_operators(sample, assert_returns):
    assert_returns(ss.Problem(sample(), [ss.Box(lower=1, on="y")]), method="cq-adaptive")


@every(SETS)
def test_sets(sample, assert_returns):
    on = "y" if isinstance(sample(), ss.Criterion) else BLOCK
    problem = ss.Problem(np.eye(SIZE), [sample(on=on)])
    assert_returns(problem, method="sequential", start=np.linspace(-1, 3, SIZE))


@every(OBJECTIVES)
def test_objectives(sample, assert_returns):
    problem = ss.Problem(np.eye(SIZE), [], [sample(on=BLOCK)])
    options = {"steps": "geometric", "min_iterations": 3, "start": np.linspace(0.5, 3, SIZE)}
    assert_returns(problem, method="sequential", **options)


def with_options(**options):
    problem = planted(objectives=[ss.TotalVariation(on="x")])
    return ss.Problem(problem.A, problem.constraints, problem.objectives, options=options)


@pytest.mark.parametrize("method", sorted(METHODS.entries()))
def test_methods(method, assert_returns):
    problem = with_options(method=method, **METHODS[method].defaults)
    if method == "em":
        terms = [ss.Box(lower=0, on="x")], [ss.Poisson([3, 5], on="y")]
        problem = ss.Problem([[1.0, 2], [2, 1]], *terms, options=problem.options)
    assert_returns(problem)


@every(STEPS)
def test_steps(sample, assert_returns):
    assert_returns(with_options(method="cq", steps=sample()))
