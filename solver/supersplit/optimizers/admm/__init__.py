"""Restarted Douglas-Rachford splitting, which is ADMM. Start at `method`."""

from supersplit.optimizers.admm import method as method
