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
from supersplit.optimizers.lbfgs.merit import Merit
from supersplit.optimizers.lbfgs.method import Descent
from supersplit.optimizers.newton.method import Newton
from supersplit.optimizers.newton.settings import SETTINGS
from supersplit.presolve.workspace import Workspace


def has_quotas(model: Model) -> bool:
    return any(isinstance(p.term, DoseVolumePenalty) and not p.term.is_convex for p in model.terms)


class Continuation(Newton):
    def merit(self, work: Workspace, state: Descent) -> Merit:
        merit = super().merit(work, state)
        share = SETTINGS.quotas[min(state.steps // SETTINGS.quota_steps, len(SETTINGS.quotas) - 1)]
        merit.objectives = [
            replace(p, term=p.term.with_quota(share))
            if isinstance(p.term, DoseVolumePenalty)
            else p
            for p in merit.objectives
        ]
        return merit

    def step(self, state: Descent) -> None:
        super().step(state)
        if state.steps >= SETTINGS.quota_steps * len(SETTINGS.quotas):
            return
        state.claim, state.finished, state.trail = None, False, []
        if state.memory and not state.steps % SETTINGS.quota_steps:
            state.memory.damping = min(state.memory.damping, SETTINGS.first_damping)
            state.memory.probe = SETTINGS.first_probe


OPTIMIZERS.add("continuation", Continuation)
