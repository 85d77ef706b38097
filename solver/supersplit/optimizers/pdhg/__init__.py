"""The primal-dual hybrid gradient method, with a filter as its dual metric. Start at `method`."""

from supersplit.optimizers.pdhg import method as method
