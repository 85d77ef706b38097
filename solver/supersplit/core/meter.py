"""Counts the cost of a run, and lets the driver break into a long step.

Every product with A is counted here, so this is the one place that all slow work passes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from supersplit.core.state import State


@dataclass
class Cost(State):
    products: int = 0
    cg_iterations: int = 0


_current: ContextVar[tuple[Cost, Callable[[], None]] | None] = ContextVar("meter", default=None)


@contextmanager
def metered(cost: Cost, poll: Callable[[], None] = lambda: None) -> Iterator[Cost]:
    """Add what is spent inside to `cost`. `poll` is called each time, and may raise."""
    token = _current.set((cost, poll))
    try:
        yield cost
    finally:
        _current.reset(token)


def products_spent() -> int:
    return current[0].products if (current := _current.get()) else 0


def spend(products: int = 0, cg_iterations: int = 0) -> None:
    if (current := _current.get()) is not None:
        cost, poll = current
        poll()
        cost.products += products
        cost.cg_iterations += cg_iterations
