"""How much a file may claim. Each limit is checked before the memory is asked for."""

import math
from collections.abc import Sequence

from supersplit.core import memory
from supersplit.core.errors import InputError

_DEFAULTS = {
    "SUPERSPLIT_MAX_DIMENSION": 50_000_000,
    "SUPERSPLIT_MAX_UNPACKED_BYTES": 2**30,
    "SUPERSPLIT_MAX_READ_SECONDS": 10,
}
_HONEST_RATIO = 20  # measured data compresses less than this, however large it is
_SLOWEST_BYTES_PER_SECOND = 500_000
_SURE_TO_FIT = 2**20  # asking the system takes longer than reading this much


def _limit(name: str) -> float:
    return memory.setting(name, _DEFAULTS[name])


def allowed_bytes(stored: int) -> int:
    """What a file of `stored` bytes may unpack to."""
    return int(max(_limit("SUPERSPLIT_MAX_UNPACKED_BYTES"), _HONEST_RATIO * stored))


def allowed_seconds(stored: int) -> float:
    """How long another library's parser may take over a file of `stored` bytes."""
    return _limit("SUPERSPLIT_MAX_READ_SECONDS") + stored / _SLOWEST_BYTES_PER_SECOND


def too_large(stored: int) -> InputError:
    return InputError(
        f"unpacks to more than the limit of {allowed_bytes(stored):,} bytes; "
        "if the file is sound, raise SUPERSPLIT_MAX_UNPACKED_BYTES"
    )


def check_ratio(unpacked: int, stored: int) -> None:
    if unpacked > allowed_bytes(stored):
        raise too_large(stored)


def check_room(needed: int) -> None:
    if needed > _SURE_TO_FIT:
        memory.require_room(
            needed,
            "with the option `shards`, dask workers each read a part of A, if it is in a NumPy or "
            "HDF5 file",
        )


def check_bytes(unpacked: int, stored: int) -> None:
    """For what is about to be read whole."""
    check_ratio(unpacked, stored)
    check_room(unpacked)


def check_shape(shape: Sequence[int]) -> None:
    most = int(_limit("SUPERSPLIT_MAX_DIMENSION"))
    claim = f"claims the dimensions {' x '.join(str(length) for length in shape)}"
    if min(shape, default=0) < 0:
        raise InputError(f"{claim}, which cannot be negative")
    if max(shape, default=0) > most:
        raise InputError(
            f"{claim}, beyond the limit of {most:,}; "
            "if the file is sound, raise SUPERSPLIT_MAX_DIMENSION"
        )


def check_dense(shape: Sequence[int], itemsize: int, stored: int) -> None:
    check_shape(shape)
    check_bytes(math.prod(int(length) for length in shape) * itemsize, stored)
