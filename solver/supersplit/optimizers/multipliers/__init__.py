"""The method of multipliers, with L-BFGS or Newton steps inside. Start at `method`."""

from supersplit.optimizers.multipliers import continuation as continuation
from supersplit.optimizers.multipliers import lbfgs as lbfgs
