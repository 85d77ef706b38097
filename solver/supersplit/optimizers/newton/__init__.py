"""Projected Newton steps on an augmented Lagrangian. Start at `method`."""

from supersplit.optimizers.newton import continuation as continuation
from supersplit.optimizers.newton import method as method
