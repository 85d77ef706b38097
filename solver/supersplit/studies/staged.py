"""A series whose solves may each take several: over the scenarios, and for sets that count."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from supersplit.core.fields import Values
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.model.start import WarmStart
from supersplit.objectives.denoiser import Denoiser
from supersplit.objectives.robust import OverScenarios
from supersplit.run.driver import Outcome
from supersplit.sets.robust import InEveryScenario
from supersplit.studies.counting import Counting, is_counted
from supersplit.studies.expansion import Expansion
from supersplit.studies.series import Series
from supersplit.studies.worst_case import WorstCase


def has_stages(model: Model, options: Options) -> bool:
    """Whether the model needs a `Staged` series."""
    terms = (*(p.term for p in model.sets()), *(p.term for p in model.objectives))
    robust = any(isinstance(term, OverScenarios | InEveryScenario) for term in terms)
    return robust or _takes_rounds(model, options)


def _takes_rounds(model: Model, options: Options) -> bool:
    """A method, a schedule or a denoiser that the user has given meets the sets as they are."""
    automatic = options.method == options.steps.kind == "auto" and model.operator.exact_adjoint
    terms = [placed.term for placed in model.objectives if placed.term.weight]
    lowers = bool(terms) and not any(isinstance(term, Denoiser) for term in terms)
    return automatic and lowers and any(map(is_counted, model.sets()))


class Staged(Series):
    """What it is given and what it returns have the user's terms. Its own solves have others."""

    def solve(
        self,
        model: Model,
        start: Values | WarmStart | None,
        *,
        options: Options | None = None,
        most: float = math.inf,
    ) -> Outcome:
        expansion, last = Expansion(model), self.iterations + most

        def once(model: Model, start: Values | WarmStart | None, options: Options) -> Outcome:
            left = max(last - self.iterations, 0)
            own = min(left, options.max_iterations)
            outcome = Series.solve(self, model, start, options=options, most=own)
            if outcome.run.reason == "iteration-limit" and own < left and not self.stop:
                return replace(outcome, run=replace(outcome.run, reason="stalled"))
            return outcome  # any limit that it names now ends the rounds

        # Start 0 of a series begins from the user's start. The others begin at random.
        varied = start is None and self._index > 0
        start = expansion.start(self.options.start if start is None and self._is_lone else start)
        convex, options = WorstCase(once, expansion.maxima), options or self.options
        if _takes_rounds(expansion.model, options):
            outcome = Counting(self, convex, expansion.model, options).solve(start, varied)
        else:
            outcome = convex.solve(expansion.model, start, options)
        return expansion.restored(outcome)

    @property
    def _is_lone(self) -> bool:
        return self.options.starts == 1

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self.stated)

    def values(self, named: Mapping[str, float]) -> dict[str, float]:
        return self._expansion.values(named)
