"""A primal-dual interior-point method for cone programs. Start at `method`."""

from supersplit.optimizers.interior_point import method as method
