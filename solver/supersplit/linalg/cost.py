"""What work is foretold to cost. Costs are counts, so that a run takes the same path anywhere.

The unit is one entry of a sparse matrix in a product, which is about a nanosecond on two cores.
Only ratios matter, and an error of a factor of two in one of them costs at most that factor.
"""

import math

from supersplit.core.memory import room
from supersplit.operators.base import Operator
from supersplit.operators.named import entry_count

FLOP = 1 / 50
"""A floating-point operation in a dense block, in double precision."""

CALL = 2e4
"""A dozen calls of NumPy, however short their vectors."""

COPY = 10
"""An entry of a sparse matrix that is copied, converted or multiplied out."""

MOMENT = 1e7
"""Work that nobody waits for. What takes no longer is done with all possible care."""

_TRANSFORM = 20  # an entry of x or y in a product that has no entries: a few fast transforms
_SMALL = 2**26  # bytes that any process can spare
_SHARE = 0.7  # of the free memory: the rest is for the vectors, and for other programs


def product(operator: Operator) -> float:
    """Of `matvec` or `rmatvec`."""
    size = sum(operator.shape)
    if (lengths := operator.row_lengths()) is not None:
        return CALL + size + float(lengths.sum())
    count = entry_count(operator)
    return CALL + size + (count if count < math.inf else _TRANSFORM * size)


def cholesky(side: float) -> float:
    """Of a dense factor. Its triangle is also cleared, copied and solved with."""
    return FLOP * side**3 / 3 + 3 * side**2


def least_gram(count: float, shape: tuple[int, int]) -> float:
    """Of the cheaper of A'A and A A', if A's entries were spread evenly. Uneven ones cost more."""
    short, long = sorted(shape)
    return min(count**2 / (long or 1) / 2, FLOP * long * short**2)


def fits(size: float) -> bool:
    """Whether so many bytes can be had."""
    return size <= _SMALL or size <= _SHARE * room()
