"""What all starts of a solve share: the judge, the presolved model, the stages, their methods."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from supersplit.auto import policy
from supersplit.auto.stage import Recipe, Stage
from supersplit.core.errors import InputError, within
from supersplit.methods.base import CUSTOM, OPTIMIZERS, TOLERANT, Algorithm, basic_method, optimizes
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.operators.foreign import require_adjoint
from supersplit.presolve.reduction import Reduction
from supersplit.superiorization.choice import superiorized
from supersplit.verdict.termination import Judge, Test

T = TypeVar("T")


class Rough(Options):
    """For a solve that only leads to another. It ends, `stalled`, on its method's word."""

    @classmethod
    def of(cls, options: Options) -> "Rough":
        return cls(**vars(options))


class Setup:
    """Whatever takes a product is made at its first use, so that a start's limits cover it.

    `presolved` says that the methods are `Optimizer`s, which work on `reduction.model`.
    """

    def __init__(self, stated: Model, options: Options, warm: bool) -> None:
        self.options, self._warm = options, warm
        tolerance = options.tolerance or 0.0
        self.model = stated.inset(tolerance)
        if options.method == "auto":
            self.presolved = not policy.is_scheduled(stated, options)
        else:
            self.presolved = basic_method(options.method) is None
        self.judge = Judge(stated, tolerance, options.gap, self._test())
        self._made: dict[object, Any] = {}
        self._lock = threading.RLock()

    def _test(self) -> Test:
        model, options = self.model, self.options
        if not self.presolved:
            perturbed = options.steps.perturbations and model.objectives
            return "schedule" if perturbed and options.steps.stops_itself else "feasibility"
        if not optimizes(model, options):
            return "feasibility"
        return "optimality" if model.is_convex else "rest"

    def _once(self, key: object, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._made:
                self._made[key] = make()
            made: T = self._made[key]
        return made

    @property
    def reduction(self) -> Reduction:
        return self._once("reduction", lambda: Reduction(self.model))

    @property
    def recipe(self) -> Recipe:
        return self._once("recipe", self._plan)

    @property
    def stages(self) -> list[Stage]:
        return self.recipe.stages

    def _plan(self) -> Recipe:
        with within("operator"):
            require_adjoint(self.model.operator)
        if self.options.method == "auto" and self.presolved:
            return policy.recipe(self.reduction.model, self.options, self._warm)
        named = self.options.method != "auto"
        stage = Stage(self.options.method) if named else policy.scheduled(self.model)
        if not (self.model.operator.exact_adjoint or stage.method in (*TOLERANT, CUSTOM)):
            raise InputError(
                f"method: {stage.method!r} needs the exact transpose, which this operator says "
                f"that it lacks; use one of {', '.join(TOLERANT)}, or auto with no schedule"
            )
        if named:
            return Recipe(stage.method, "it was asked for", [stage])
        return Recipe("schedule", "the steps were given", [stage])

    def algorithm(self, stage: int) -> Algorithm[Any]:
        """That of a lone start's stage is not kept, so that its memory is freed with the stage."""
        if self.presolved and self.options.starts == 1:
            return self._build(self.stages[stage])
        return self._once(stage, lambda: self._build(self.stages[stage]))

    def _build(self, stage: Stage) -> Algorithm[Any]:
        if stage.build:
            return stage.build()
        options = stage.options(self.options)
        if method := basic_method(stage.method):
            return superiorized(method.build(self.model, options))
        return OPTIMIZERS[stage.method](self.reduction.model, options)
