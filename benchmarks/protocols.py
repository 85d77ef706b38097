"""The plans that clinics ask for, with default options: robust plans, protocols and spot weights.

Each figure is a ratio to another solve, or to a pair of products, in the same run. The section
`pyradplan` needs the extra of that name.
"""

import argparse
from dataclasses import replace
from time import perf_counter as clock

import numpy as np
import scipy.sparse as sp

import supersplit as ss
from cases import clinic
from measuring import GENERATED, mark, pair, warm_up


def solved(label, problem, **options):
    began = clock()
    result = ss.solve(problem, **options)
    seconds, gap = clock() - began, "none" if result.gap is None else f"{result.gap:.3%}"
    print(
        f"  {label}: {result.status}, {result.reason}, total {result.total:.6g}, gap {gap},",
        f"{result.products} products, {seconds:.1f} s",
        flush=True,
    )
    return result, seconds


def is_proved(result):
    return result.reason == "converged" and result.gap is not None and result.gap <= 1e-3


def loaded(path):
    problem = ss.load(path)
    return replace(problem, A=problem.A)


def robust(folder):
    """Expected and composite plans on nine scenarios, and tight bounds in all of them."""
    matrices = {path.stem: sp.load_npz(path) for path in sorted(folder.glob("*.npz"))}
    target, core, body = (
        ss.Block(n, "y", np.load(folder / f"{n}.npy")) for n in ("target", "core", "body")
    )
    A, positive = matrices.pop("nominal"), ss.Box(lower=0, on="x")

    def plan(kind):
        objectives = [
            ss.SquaredDeviation(50, on=target, weight=1000, robust=kind),
            ss.SquaredOverdose(25, on=core, weight=300, robust=kind),
            ss.SquaredOverdose(30, on=body, weight=100, robust=kind),
        ]
        return ss.Problem(A, [positive], objectives, scenarios=matrices)

    expected, unit = solved("expected", plan("expected"))
    composite, seconds = solved("composite", plan("composite"))
    print(f"  both proved: {mark(is_proved(expected) and is_proved(composite))}")
    print(f"  composite takes {seconds / unit:.1f} times as long: {mark(seconds <= 3 * unit)}")
    bounds = [ss.Box(45, 56, on=target, robust="worst"), ss.Box(upper=40, on=core, robust="worst")]
    result, seconds = solved("tight bounds", ss.Problem(A, [positive, *bounds], scenarios=matrices))
    settled = result.status != "unfinished" and seconds <= 10 * unit
    print(f"  settled in {seconds / unit:.1f} times the expected plan's time: {mark(settled)}")


def plans(folder):
    """Convex plans with EUD, quadratic and TV terms; and last a protocol, also done by hand."""
    for name, problem in clinic.plans(folder).items():
        result, seconds = solved(name, problem)
        pairs, settled = seconds / pair(folder), name == "protocol" or is_proved(result)
        print(f"    {pairs:.0f} pairs: {mark(settled and pairs <= 150)}", flush=True)
    ratio = result.total / clinic.by_rounds(problem).total
    passed = result.status == "feasible" and ratio <= 1.01
    print(f"  {ratio:.4f} times the total by hand: {mark(passed)}")


def beamlets(folder):
    """With beamlets of 3 mm, against the same case with 5 mm. Each case has its own pair."""
    for name in ("penalty", "constrained"):
        pairs = []
        for case in (folder, folder.with_name(f"{folder.name}-3mm")):
            result, seconds = solved(f"{case.name} {name}", loaded(case / f"{name}.toml"))
            pairs.append(seconds / pair(case))
        passed = is_proved(result) and pairs[1] <= 2 * pairs[0]
        print(f"    {pairs[1]:.0f} pairs against {pairs[0]:.0f}: {mark(passed)}", flush=True)


def spots(folder):
    """A minimum weight that two in five of the free plan's spots are under."""
    problem = loaded(folder / "penalty.toml")
    free, unit = solved("free", problem)
    least = ss.MinimumMonitorUnits(np.percentile(free.x[free.x > 0], 40), on="x")
    result, seconds = solved("minimum", replace(problem, constraints=[*problem.constraints, least]))
    cost = result.total / free.total - 1
    passed = result.status == "feasible" and cost < 0.03 and seconds <= 3 * unit
    print(f"  costs {cost:.2%}, in {seconds / unit:.1f} times the time: {mark(passed)}")


def front(folder):
    """Nine plans between the first and the last objective, against one solve."""
    problem = loaded(folder / "penalty.toml")
    (single, unit), began = solved("single", problem), clock()
    names = list(single.objectives)
    plans = ss.front(problem, [names[0], names[-1]])
    ratio = (clock() - began) / unit
    print(f"  {len(plans)} plans take {ratio:.1f} solves: {mark(len(plans) == 9 and ratio <= 6)}")


def pyradplan(_):
    """Through its own `fluence_optimization`, on its TG-119, against its SciPy solver."""
    import pyRadPlan as prp
    from pyRadPlan.optimization.problems import get_problem_from_pln

    import supersplit.interop.pyradplan  # noqa: F401

    ct, cst = prp.load_tg119()
    for plan, angles in (
        (prp.PhotonPlan(machine="Generic"), np.arange(0.0, 360, 72)),
        (prp.IonPlan(radiation_mode="protons", machine="Generic"), np.array([45.0, 315])),
    ):
        plan.prop_stf = {"gantry_angles": angles, "couch_angles": 0 * angles, "bixel_width": 5}
        stf = prp.generate_stf(ct, cst, plan)
        inputs, seconds, weights = (
            (ct, cst, stf, prp.calc_dose_influence(ct, cst, stf, plan)),
            [],
            [],
        )
        for plan.prop_opt in ({"problem": "supersplit"}, {"solver": "scipy"}):
            began = clock()
            weights.append(prp.fluence_optimization(*inputs, plan))
            seconds.append(clock() - began)
        judge = get_problem_from_pln(plan)
        judge._ct, judge._cst, judge._stf, judge._dij = inputs
        judge._initialize()
        ours, theirs = (
            float(judge._objective_function(judge._array_backend.asarray(w))) for w in weights
        )
        print(
            f"  {plan.radiation_mode}: {ours:.6g} in {seconds[0]:.1f} s, against {theirs:.6g} in",
            f"{seconds[1]:.1f} s: {mark(ours < theirs and 5 * seconds[0] <= seconds[1])}",
            flush=True,
        )


SECTIONS = {
    "robust": (robust, "tg119-robust"),
    "plans": (plans, "neck-photon"),
    "beamlets": (beamlets, "neck-photon"),
    "spots": (spots, "neck-proton"),
    "front": (front, "neck-photon"),
    "pyradplan": (pyradplan, ""),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--case", help="another folder among the generated cases")
    arguments = parser.parse_args()
    warm_up()
    for name in arguments.sections:
        section, case = SECTIONS[name]
        print(name, arguments.case or case, flush=True)
        section(GENERATED / (arguments.case or case))
