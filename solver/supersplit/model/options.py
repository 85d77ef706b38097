"""The options of a solve: one set of names for files, arguments, flags and the wire."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Annotated, Any

from supersplit.core.errors import within
from supersplit.core.fields import Choice, Field, Flag, Integer, Number, Several, Text, Values
from supersplit.core.spec import Spec
from supersplit.model.schedule import STEPS, Steps
from supersplit.model.start import FirstPoint, WarmStart


class _Schedule(Field):
    def check(self, value: Any) -> Steps:
        if isinstance(value, Steps):
            return value
        return STEPS.build({"kind": value} if isinstance(value, str) else value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(Spec):
    """The text beside each field is its help. None leaves the choice to the method or the data."""

    method: Annotated[str, Text(), "auto, or a method by name."] = "auto"
    steps: Annotated[Steps, _Schedule(), "The perturbations: a kind, and its parameters."] = "auto"  # type: ignore[assignment]  # the check turns a kind into its schedule
    tolerance: Annotated[
        float | None, Number(least=0), "The proximity that counts as feasible, in your units."
    ] = None
    gap: Annotated[
        float,
        Number(least=0, below=1),
        "The share of the total that may be left to gain.",
    ] = 1e-3
    max_iterations: Annotated[int, Integer(), "The most iterations of each start."] = 100_000
    min_iterations: Annotated[
        int, Integer(), "Iterations that a basic algorithm takes even if feasible sooner."
    ] = 0
    time_limit: Annotated[float | None, Number(above=0), "The most seconds of each start."] = None
    loosen: Annotated[
        tuple[str, ...] | None,
        Several(Text()),
        "A constraint that gives way, as little as it can, if not all can be met. May be repeated.",
    ] = None
    slack: Annotated[
        float, Number(least=0), "The share by which a priority may worsen for later ones."
    ] = 0.03
    start: Annotated[
        Values | WarmStart | None, FirstPoint(), "The first point, or an earlier result."
    ] = None
    starts: Annotated[int, Integer(least=1), "The number of independent starts."] = 1
    seed: Annotated[int | None, Integer(), "The seed of the random starts."] = None
    shards: Annotated[
        int | None, Integer(least=1), "The dask workers over which the rows of A are split."
    ] = None
    libraries: Annotated[
        bool, Flag(), "Whether auto may hand a small program to HiGHS or Clarabel."
    ] = True
    preconditioner: Annotated[
        str,
        Choice("auto", "none", "jacobi", "filter", "amg", "cholesky"),
        "For the conjugate gradients of the inner solves.",
    ] = "auto"
    y_weight: Annotated[
        float | None, Number(above=0), "The weight of y against x in projecting onto Ax = y."
    ] = None
    relaxation: Annotated[
        float | None, Number(above=0, most=2), "The relaxation of the method's steps."
    ] = None
    order: Annotated[
        str | None, Choice("cyclic", "symmetric", "random"), "The order of rows or sets."
    ] = None
    groups: Annotated[int | None, Integer(least=1), "The number of blocks or strings."] = None

    @classmethod
    def merged(cls, defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> "Options":
        """`overrides` laid over a problem's `defaults`. An override of None is no override.

        A `steps` table with no `kind` changes single parameters of the default's schedule. A
        `start` may be the path of a result folder, so this is never called on a request.
        """
        tree = {**defaults, **{key: value for key, value in overrides.items() if value is not None}}
        steps = overrides.get("steps")
        if isinstance(steps, Mapping) and "kind" not in steps and "steps" in defaults:
            tree["steps"] = _Schedule().check(defaults["steps"]).to_tree() | dict(steps)
        if isinstance(folder := overrides.get("start"), str | os.PathLike):
            with within("start"):
                tree["start"] = resolve_name("supersplit:load_result")(folder)
        if isinstance(names := tree.get("loosen"), list | tuple) and not names:
            del tree["loosen"]
        return cls.from_tree(tree)
