"""Projected L-BFGS on an augmented Lagrangian. Start at `method`."""

from supersplit.optimizers.lbfgs import method as method
