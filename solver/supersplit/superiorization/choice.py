"""Which loop perturbs a basic algorithm."""

from typing import Any

from supersplit.methods.base import Algorithm, Basic
from supersplit.methods.extrapolated import Extrapolated
from supersplit.superiorization.loop import Superiorized
from supersplit.superiorization.restarts import Restarts
from supersplit.superiorization.targets import denoisers


def superiorized(basic: Basic[Any]) -> Algorithm[Any]:
    """The basic algorithm itself, if there is nothing to perturb."""
    steps = basic.options.steps
    objectives = basic.model.objectives if basic.overshoots else basic.objectives
    if not (steps.perturbations and objectives):
        return basic
    if isinstance(basic, Extrapolated) and steps.kind == "auto" and not denoisers(basic):
        return Restarts(basic)
    return Superiorized(basic)
