"""Supersplit as pyRadPlan's optimizer. Importing this registers the planning problem "supersplit"::

    from supersplit.interop import pyradplan

    pln.prop_opt = {"problem": "supersplit"}
    weights = fluence_optimization(ct, cst, stf, dij, pln)

A plan that is not feasible gives a warning. With `opt_info={}` as a further argument, the whole
`Result` is in `opt_info["result_info"]["result"]`. `pln.prop_opt` may also hold these keys:

- `constraints` and `objectives` are lists of supersplit's terms, on the names of structures or on
  "beam 1", "beam 2" and so on. They are added to pyRadPlan's objectives and to x ≥ 0.
- `scenarios` and `probabilities` are as for `Problem`. A scenario is a `Dij` or a matrix.
- `robust` says how pyRadPlan's own objectives count in the scenarios.
- `options` are those of `solve`.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from supersplit.api import solve
from supersplit.core.errors import InputError, within
from supersplit.core.fields import Tree
from supersplit.core.terms import Block
from supersplit.formats.plans.beams import fluence_map
from supersplit.formats.plans.matrad.conventions import Conventions
from supersplit.formats.plans.matrad.terms import Goal
from supersplit.model import display
from supersplit.model.plan import Plan
from supersplit.model.problem import Problem
from supersplit.objectives.base import OBJECTIVES, CustomObjective, Objective
from supersplit.objectives.deviation import SquaredDeviation
from supersplit.run.driver import Progress
from supersplit.sets.base import Set
from supersplit.sets.box import Box

try:
    import SimpleITK
    from pyRadPlan import validate_ct, validate_pln, validate_stf
    from pyRadPlan.core import xp_utils
    from pyRadPlan.cst import validate_cst
    from pyRadPlan.dij import validate_dij
    from pyRadPlan.optimization import objectives as theirs
    from pyRadPlan.optimization.problems import PlanningProblem, register_problem
except ModuleNotFoundError as error:
    raise ImportError(
        f"this needs pyRadPlan ({error}): pip install 'supersplit[pyradplan]'"
    ) from error

# pyRadPlan's class -> its name in matRad, and its fields in the order of matRad's parameters.
_GOALS = {
    theirs.SquaredDeviation: ("SquaredDeviation", "d_ref"),
    theirs.SquaredOverdosing: ("SquaredOverdosing", "d_max"),
    theirs.SquaredUnderdosing: ("SquaredUnderdosing", "d_min"),
    theirs.MeanDose: ("MeanDose", "d_ref", "f_diff"),
    theirs.EUD: ("EUD", "eud_ref", "k", "f_diff"),
    theirs.MinDVH: ("MinDVH", "d", "v_min"),
    theirs.MaxDVH: ("MaxDVH", "d", "v_max"),
}
_FORMS = {"linear": 1.0, "quadratic": 2.0}


class _Supersplit(PlanningProblem):  # type: ignore[misc]
    """pyRadPlan sets the attributes from `pln.prop_opt`, and prepares the structures."""

    name = short_name = problem = "supersplit"
    records_obj_history = True
    constraints: Sequence[Set] = ()
    objectives: Sequence[Objective] = ()
    scenarios: Mapping[str, Any] | None = None
    probabilities: Mapping[str, float] | None = None
    robust = "nominal"
    options: Mapping[str, Any] | None = None

    def __init__(self, pln: Any = None) -> None:
        if pln is not None:  # none of pyRadPlan's solvers runs, so none need be installed
            pln = validate_pln(pln)
            given = pln.prop_opt if isinstance(pln.prop_opt, dict) else {}
            pln = pln.model_copy(update={"prop_opt": given | {"solver": "scipy"}})
        super().__init__(pln)
        self._fractions = None if pln is None else pln.num_of_fractions

    def _solve(self) -> tuple[Any, Tree]:
        problem = self.stated()
        options: Any = {"max_iterations": self.max_iter} | dict(self.options or {})

        def watch(progress: Progress) -> bool:
            total = problem.model.total(progress.objectives)
            if self.obj_history is not None:
                self.obj_history.append(total)
            return not self._emit_solver_status(iteration=progress.iteration, objective=total)

        result = solve(problem, callback=watch, **options)
        if result.status != "feasible":  # pyRadPlan returns the weights alone
            warnings.warn(f"supersplit: {display.verdict(result)}", stacklevel=4)
        figures = {"num_iter": result.iterations, "success": result.status == "feasible"}
        return result.x, figures | {"result": result}

    def stated(self) -> Problem:
        """Once pyRadPlan has moved the structures to the dose grid, and settled their overlaps."""
        blocks = {name: Block(name, "x", **own) for name, own in self._beams().items()}
        objectives, pairs = [], iter(self._objective_list)
        for voi in self._cst.vois:
            rows, name = np.asarray(voi.indices_numpy), _unused(voi.name, blocks)
            goals = next(pairs)[1] if any(map(_is_given, voi.objectives)) else []
            if rows.size:
                blocks[name] = Block(name, "y", np.sort(rows))
                with within(name):
                    objectives += [self._objective(goal, name, rows) for goal in goals]
        scenarios = self.scenarios or {}
        return Problem(
            _matrix(self._dij),
            [Box(lower=0, on="x"), *self.constraints],
            [*objectives, *self.objectives],
            blocks=list(blocks.values()),
            y_shape=tuple(self._dij.dose_grid.dimensions[::-1]),
            y_unit="Gy",
            plan=self._plan(),
            scenarios={name: _matrix(own) for name, own in scenarios.items()},
            probabilities=self.probabilities or {},
            options=self.options or {},
        )

    def _objective(self, goal: Any, on: str, rows: Any) -> Objective:
        if goal.quantity != "physical_dose":
            raise InputError(
                f"{goal.name} is on {goal.quantity}, but supersplit plans with physical dose only"
            )
        own: Any = {"on": on, "weight": goal.priority, "robust": self.robust}
        if type(goal) in _GOALS:
            name, *fields = _GOALS[type(goal)]
            values = tuple(_FORMS.get(v, v) for v in (getattr(goal, field) for field in fields))
            (tree,) = Goal(name, values).terms(on, rows.size, Conventions(pyradplan=True))
            return OBJECTIVES.build(tree | own)
        if type(goal) is theirs.SquaredMimicking:  # the gradient at 0 is -2 reference / size
            reference = -rows.size / 2 * np.asarray(goal.compute_gradient(np.zeros(rows.size)))
            return SquaredDeviation(reference, **own)
        functions = goal.compute_objective, goal.compute_gradient
        return CustomObjective(*functions, **own)

    def _beams(self) -> dict[str, Tree]:
        numbers, beams = np.ravel(xp_utils.to_numpy(self._dij.beam_num)), {}
        for position, number in enumerate(np.unique(numbers)):
            columns, beam = np.flatnonzero(numbers == number), self._stf.beams[position]
            spots = [(*ray.ray_pos_bev, spot.energy) for ray in beam.rays for spot in ray.beamlets]
            own = beams[f"beam {position + 1}"] = {"indices": columns}
            if len(spots) == columns.size:
                with suppress(InputError):  # then a TV on this beam gets a note
                    table = np.array(spots, float)
                    own |= fluence_map(table[:, :3], table[:, 3], beam.bixel_width)
        return beams

    def _plan(self) -> Plan:
        """The spacing has the sign of its axis. A tilted grid has no place among the patient's."""
        grid = self._dij.dose_grid
        signs = np.diag(direction := np.reshape(grid.direction, (3, 3)))
        if not np.array_equal(np.abs(direction), np.eye(3)):
            return Plan(fractions=self._fractions)
        return Plan(
            fractions=self._fractions,
            spacing=tuple(signs * [grid.resolution[axis] for axis in "xyz"]),
            origin=tuple(grid.origin),
            ct=SimpleITK.GetArrayFromImage(self._ct.cube_hu),
        )


def problem(ct: Any, cst: Any, stf: Any, dij: Any, pln: Any) -> Problem:
    """What pyRadPlan would optimize, as a problem for `solve`, `front` or a server.

    Parameters
    ----------
    ct, cst, stf, dij, pln
        pyRadPlan's CT, structures, beams, dose matrix and plan, as for `fluence_optimization`.
        Whatever `pln.prop_opt` adds is in the problem too.

    Returns
    -------
    Problem
        x holds pyRadPlan's weights. y is the physical dose of the whole course, in pyRadPlan's
        order (z, y, x). Each structure and each beam is a block.

    Raises
    ------
    InputError
        If an objective is on another quantity than physical dose.

    Examples
    --------
    With a case that pyRadPlan has prepared::

        result = ss.solve(pyradplan.problem(ct, cst, stf, dij, pln))
        dose = dij.compute_result_ct_grid(result.x)
    """
    host = _Supersplit(pln)
    host._ct, host._cst = validate_ct(ct), validate_cst(cst)
    host._stf, host._dij = validate_stf(stf), validate_dij(dij)
    host._initialize()
    return host.stated()


def _matrix(dij: Any) -> Any:
    """That of a Dij. Anything else is taken to be a matrix."""
    return dij.physical_dose.flat[0] if hasattr(dij, "physical_dose") else dij


def _is_given(objective: Any) -> bool:
    """A structure from a .mat file may hold None or an empty list in place of an objective."""
    return not (
        objective is None
        or (isinstance(objective, list | tuple | np.ndarray) and not np.size(objective))
    )


def _unused(wish: str, taken: Mapping[str, Any]) -> str:
    name, count = wish, 1
    while name in taken or name in ("x", "y"):
        count += 1
        name = f"{wish} ({count})"
    return name


register_problem(_Supersplit)
