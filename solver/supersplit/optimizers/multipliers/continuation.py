"""The method `continuation`: Newton steps while the quotas of dose-volume objectives change.

Such an objective has many local minima, which differ in the entries that are exempt. With a quota
of 0 it is convex. As the quota grows, the entries that cost the most are exempted first. It grows
past the user's, and as it shrinks back, those that gained the least lose their place again.
From there on it is `newton`.
"""

from dataclasses import replace

from supersplit.methods.base import OPTIMIZERS
from supersplit.model.model import Model
from supersplit.objectives.deviation import DoseVolumePenalty
from supersplit.optimizers.multipliers.merit import Merit
from supersplit.optimizers.multipliers.method import Multipliers
from supersplit.optimizers.multipliers.newton import Newton
from supersplit.optimizers.multipliers.newton_settings import SETTINGS
from supersplit.presolve.workspace import Workspace

# The multiples of the user's quotas, in turn.
_QUOTAS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 3, 2.75, 2.5, 2.25, 2, 1.75, 1.5, 1.25, 1)
_EACH = 3  # Newton steps for each. By then the exempt entries have all but stopped changing
STEPS = _EACH * len(_QUOTAS)


def helps(model: Model) -> bool:
    return any(isinstance(p.term, DoseVolumePenalty) and not p.term.is_convex for p in model.terms)


class Continuation(Newton):
    def merit(self, work: Workspace, state: Multipliers) -> Merit:
        merit = super().merit(work, state)
        share = _QUOTAS[min(state.steps, STEPS - 1) // _EACH]
        merit.objectives = [
            replace(p, term=p.term.with_quota(share))
            if isinstance(p.term, DoseVolumePenalty)
            else p
            for p in merit.objectives
        ]
        return merit

    def step(self, state: Multipliers) -> None:
        super().step(state)
        if state.steps >= STEPS:
            return
        state.claim, state.finished, state.trail = None, False, []
        if state.memory and not state.steps % _EACH:
            state.memory.damping = min(state.memory.damping, SETTINGS.first_damping)
            state.memory.probe = SETTINGS.first_probe


OPTIMIZERS.add("continuation", Continuation)
