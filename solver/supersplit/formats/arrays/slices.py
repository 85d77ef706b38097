"""A part of an array, written as in NumPy's brackets: `::4, 0, 100:500`."""

import re

from supersplit.core.errors import InputError

_INDEX = re.compile(r"[+-]?\d{1,18}")


def parse(text: str, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    """For an array of this shape. An end beyond it is refused, where NumPy would cut it short."""
    parts = text.strip().removeprefix("[").removesuffix("]").split(",")
    if len(parts) > len(shape):
        raise InputError(f"slice: {text!r} has {len(parts)} axes, but the array has shape {shape}")
    chosen: list[int | slice] = []
    for axis, (part, length) in enumerate(zip(parts, shape, strict=False)):
        words = [word.strip() for word in part.split(":")]
        if len(words) > 3 or words == [""] or not all(_INDEX.fullmatch(w or "0") for w in words):
            raise InputError(f"slice: expected an index or start:stop:step, got {part.strip()!r}")
        numbers = [int(word) if word else None for word in words]
        one = slice(*numbers) if len(words) > 1 else int(words[0])
        last = length if isinstance(one, slice) else length - 1
        if any(not -length <= (number or 0) <= last for number in numbers[:2]):
            raise InputError(
                f"slice: {part.strip()} is out of range for axis {axis} of the shape {shape}; "
                "indices count from 0"
            )
        if isinstance(one, slice) and (one.step == 0 or not range(*one.indices(length))):
            raise InputError(f"slice: {part.strip()} selects nothing")
        chosen.append(one)
    return tuple(chosen)
