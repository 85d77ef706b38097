"""How much each bound weighs in the projection onto V.

A bound that is active should weigh much, so that perturbations slide along it. Any other only
holds the point back, and should weigh the less the further off it is.
"""

import numpy as np

from supersplit.core.fields import Array
from supersplit.model.model import Model

PERIOD = 40
"""The steps between changes. Each costs a new factor, and the half-spaces that were kept."""

_OFTEN = 0.15  # of those steps: a bound that is violated in more of them is taken to be active
_RISE = 2.0  # of the emphasis of an active bound, which starts from 1
_SAFE = 0.3  # the slack, as a share of the distance travelled, at which the emphasis stays as it is
_CHANGE = (0.03, 3.0)  # of the emphasis of a bound with slack: one period is little to go by
_RANGE = (1e-5, 100.0)  # any wider, and a factor would lose the digits that a direction needs


def adapted(model: Model, emphasis: Array, z: Array, travel: Array, violations: Array) -> Array:
    """For z = (x, y), whose entries have moved by `travel` and were outside so many times."""
    lower, upper = np.r_[model.x.lower, model.y.lower], np.r_[model.x.upper, model.y.upper]
    slack = np.minimum(z - lower, upper - z)
    change = np.divide(_SAFE * travel, slack, out=np.ones_like(z), where=slack > 0)
    return np.select(
        [violations > _OFTEN * PERIOD, violations > 0],
        [np.maximum(_RISE * emphasis, 1.0), np.sqrt(emphasis)],
        change.clip(*_CHANGE) * emphasis,
    ).clip(*_RANGE)
