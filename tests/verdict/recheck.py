"""A result's bound, worked out from docs/explanation/verdicts.md with none of the judge's code."""

import numpy as np


def support(term, w):
    if term.kind == "box":
        return w[w != 0] @ np.where(w > 0, term.upper, term.lower)[w != 0]
    if term.kind == "ball":
        return np.sum(w * term.center) + term.radius * np.linalg.norm(w)
    multiple = w @ term.normal / (term.normal @ term.normal)
    np.testing.assert_allclose(w, abs(multiple) * term.normal, atol=1e-12)
    return multiple * term.offset


def conjugate(term, v):
    """The most of <v, z> - f(z)."""
    if term.kind == "squared-deviation":
        return np.sum(v * term.reference) + v.size / 4 * v @ v
    if term.kind == "squared-overdose":
        assert v.min() >= 0
        return np.sum(v * term.reference) + v.size / 4 * v @ v
    if term.kind == "quadratic":
        z = np.linalg.lstsq(term.matrix, v)[0]
        np.testing.assert_allclose(term.matrix @ z, v, atol=1e-9)
        return v @ z / 2
    assert term.kind == "l1"
    assert np.abs(v).max() <= 1 + 1e-15
    return 0.0


def dual_objective(problem, result, A):
    """Fails unless the multipliers and subgradients balance."""
    sums = {"x": np.zeros(A.shape[1]), "y": np.zeros(A.shape[0])}
    sizes, value = {space: 0 * total for space, total in sums.items()}, 0.0
    for term in (*problem.constraints, *problem.objectives):
        region = problem.regions[term.target]
        if any(term is constraint for constraint in problem.constraints):
            slope = result.multipliers[term.label]
            value -= support(term, slope)
        elif term.kind == "linear":
            sign = -term.weight if term.maximize else term.weight
            slope = sign * np.full(region.size, term.coefficients)
            value += sign * term.constant
        else:
            slope = term.weight * result.subgradients[term.label]
            value -= term.weight * conjugate(term, result.subgradients[term.label])
        sums[region.space][region.index] += slope
        sizes[region.space][region.index] += np.abs(slope)
    terms = sizes["x"] + abs(A).T @ sizes["y"]
    assert (np.abs(sums["x"] + A.T @ sums["y"]) <= 1e-9 * terms).all()
    return value
