"""The planning loop: loosened bounds, wish lists, warm starts and fronts, with default options.

Times are those of solves on a problem as just loaded, as ratios to a single cold solve in the same
run. The exact answers come from Clarabel, called directly.
"""

import argparse
import dataclasses
import time

import numpy as np
import scipy.sparse as sp

import measuring
import supersplit as ss
from cases import case
from measuring import mark, timed
from supersplit import gallery

GAP, SLACK = 1e-3, 0.03
# In the order of the wish list, with goals for their mean doses in Gy.
ORGANS = {
    "LeftParotid": 20,
    "RightParotid": 20,
    "Larynx": 30,
    "SpinalCord": 15,
    "Brainstem": 10,
    "rest": None,
}


def said(result, seconds):
    return f"{seconds:.2f} s ({result.reason}, {result.iterations} iterations)"


def changed(problem, role, on, **values):
    """With each of these parameters of the terms on a block mapped through its function."""
    terms = [
        dataclasses.replace(term, **{k: f(getattr(term, k)) for k, f in values.items()})
        if term.target == on
        else term
        for term in getattr(problem, role)
    ]
    return dataclasses.replace(problem, **{role: terms})


def loosen(_):
    result, seconds = timed(ss.load(case("tg119-small") / "infeasible.toml"), loosen=["box:core"])
    excess = result.violations.pop("box:core")
    right = abs(excess - 3.305) <= 0.01 and max(result.violations.values()) <= 0.01
    print(f"  tg119-small misses by {excess:.4f} Gy, in {said(result, seconds)}:", mark(right))


def by_clarabel(problem):
    """What each level reaches, for boxes and objectives `mean` and `squared-deviation`."""
    import clarabel

    A, model, reached = sp.csr_array(problem.A, dtype=np.float64), problem.model, []
    blocks, limits, cones = [], [], []

    def add(rows, limit, cone=clarabel.NonnegativeConeT):
        blocks.append(sp.csr_array(rows)), limits.append(limit), cones.append(cone(limit.size))

    for rows, space in ((sp.eye_array(A.shape[1], format="csr"), model.x), (A, model.y)):
        for sign, bound in ((1, space.upper), (-1, space.lower)):
            if (real := np.isfinite(bound)).any():
                add(sign * rows[real], sign * bound[real])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for term in sorted(problem.objectives, key=lambda term: term.priority):
        rows = A[problem.regions[term.target].index]
        size, mean, linear = rows.shape[0], rows.mean(axis=0), term.kind == "mean"
        P, q = (
            2 / size * rows.T @ rows * (not linear),
            mean * (1 if linear else -2 * term.reference),
        )
        data = sp.csc_matrix(sp.triu(P)), q, sp.csc_matrix(sp.vstack(blocks)), np.hstack(limits)
        dose = rows @ clarabel.DefaultSolver(*data, cones, settings).solve().x
        reached.append(dose.mean() if linear else np.mean((dose - term.reference) ** 2))
        limit = (1 + SLACK) * reached[-1]
        if linear:
            add([mean], np.array([limit]))
        else:
            sides = sp.vstack([sp.csr_array((1, A.shape[1])), rows])
            ball = np.r_[(size * limit) ** 0.5, np.full(size, term.reference)]
            add(sides, ball, clarabel.SecondOrderConeT)
    return reached


def three_levels(_):
    wishes = [
        ss.Mean(on="organ"),
        ss.SquaredDeviation(60, on="target", priority=2),
        ss.Mean(on="body", priority=3),
    ]
    problem = dataclasses.replace(gallery.build("planning"), objectives=wishes)
    result, seconds = timed(problem)
    ours, exact = [level.reached for level in result.levels], by_clarabel(problem)
    worst = np.abs(np.divide(ours, exact) - 1).max()
    print(f"  {np.round(ours, 4)} in {said(result, seconds)}; Clarabel {np.round(exact, 4)}")
    print(
        f"  apart by {worst:.3%}:", mark(worst <= 0.005 and "clarabel" not in str(result.choices))
    )


def six_levels(folder):
    """Against the one solve that lowers the sum of the same objectives."""
    problem = ss.load(folder / "mean.toml")
    plain = [ss.Mean(on=organ) for organ in ORGANS]
    ranked = [ss.Mean(on=organ, priority=i) for i, organ in enumerate(ORGANS, start=1)]
    hoped = [dataclasses.replace(aim, goal=ORGANS[aim.target]) for aim in ranked]
    single = timed(dataclasses.replace(problem, objectives=plain))
    print(f"  single {said(*single)}")
    for name, wishes in (("with goals", hoped), ("with none", ranked)):
        result, seconds = timed(dataclasses.replace(problem, objectives=wishes))
        ratio, met = seconds / single[1], sum(level.reason == "goal" for level in result.levels)
        print(f"  {name}: {said(result, seconds)}, {met} goals met, x {ratio:.2f}:", end=" ")
        print(mark(ratio <= 6 and result.reason == "converged"), flush=True)


def warm(folder):
    bound = "constraints", "SpinalCord", {"upper": lambda gray: gray - 0.5}
    demand = "constraints", "PTV70", {"lower": lambda gray: gray + 0.5}
    weight = "objectives", "LeftParotid", {"weight": lambda weight: 1.2 * weight}
    for name, changes in (
        ("mean", [bound, demand, weight]),
        ("constrained", [bound, weight]),
        ("penalty", [weight]),
    ):
        problem = ss.load(folder / f"{name}.toml")
        first = ss.solve(problem)
        again, seconds = timed(problem, start=first)
        print(f"  {name}, at its optimum: {said(again, seconds)}:", mark(again.iterations == 0))
        for role, on, values in changes:
            other = changed(problem, role, on, **values)
            cold, hot = timed(other), timed(other, start=first)
            alike = hot[0].reason == "converged" and hot[0].gap <= GAP
            print(
                f"  {name}, {next(iter(values))} of {on}: cold {said(*cold)}, warm {said(*hot)},",
                f"{cold[1] / hot[1]:.1f} times as quick: {mark(alike and cold[1] >= 3 * hot[1])}",
                flush=True,
            )


def front(folder):
    """Against the one solve that lowers the sum of the two objectives."""
    aims = [ss.Mean(on="LeftParotid"), ss.Mean(on="rest")]
    problem = dataclasses.replace(ss.load(folder / "mean.toml"), objectives=aims)
    names, single = [aim.label for aim in aims], timed(problem)
    fresh, began = dataclasses.replace(problem, A=problem.A), time.perf_counter()
    plans = ss.front(fresh, between=names, points=9)
    ratio = (time.perf_counter() - began) / single[1]
    print(f"  single {said(*single)}, {len(plans)} plans x {ratio:.2f}:", end=" ")
    print(mark(ratio <= 6 and [plan.reason for plan in plans] == ["converged"] * 9))
    points = np.array([[plan.objectives[name] for name in names] for plan in plans])
    steps = np.diff(points, axis=0) / np.ptp(points, axis=0)
    lengths = np.hypot(*steps.T)
    print(f"  none is dominated: {mark((steps * [1, -1] > 0).all())};", end=" ")
    print(f"the longest step is {lengths.max() / lengths.mean():.2f} times the mean")
    for aim, end in zip(aims, (points[0, 0], points[-1, 1]), strict=True):
        least = ss.solve(dataclasses.replace(problem, objectives=[aim])).bound
        print(f"  {aim.label} ends {end / least - 1:.3%} above its proved least:", end=" ")
        print(mark(end <= (1 + 2 * GAP) * least))


if __name__ == "__main__":
    sections = {f.__name__: f for f in (loosen, three_levels, six_levels, warm, front)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="|".join(sections), default=sections)
    parser.add_argument("--case", default="neck-photon", help="a generated case, or a folder")
    arguments = parser.parse_args()
    measuring.warm_up()
    for name in arguments.sections:
        print(name)
        sections[name](case(arguments.case))
