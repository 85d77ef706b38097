"""Run state as plain values, and its form as bytes for checkpoints. Nothing is pickled."""

import dataclasses
import io
import json
import zipfile
from typing import Any, BinaryIO, ClassVar

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError

FORMAT = 3
_RETIRED = {"AutoState", "Descent", "Path", "Windows", "Answer", "Saddle"}
"""The optimizers' states in earlier formats. Each is read as None, with all that it holds."""


class State:
    """Base of the dataclasses that hold numbers, text, arrays, lists, tables and other States.

    A field with `init=False` is a cache, and is not saved.
    """

    classes: ClassVar[dict[str, type["State"]]] = {}

    def __init_subclass__(cls) -> None:
        State.classes[cls.__name__] = cls

    @classmethod
    def from_format(cls, number: int, fields: dict[str, Any]) -> "State":
        """From an earlier format. Override this in a class whose fields have changed since."""
        return cls(**fields)


def dumps(value: object) -> bytes:
    dump(value, buffer := io.BytesIO())
    return buffer.getvalue()


def dump(value: object, file: BinaryIO) -> None:
    """Write the bytes of `dumps` a piece at a time. An array that is held twice is written once."""
    found: dict[int, tuple[str, NDArray[Any]]] = {}
    text = json.dumps({"format": FORMAT, "value": _encoded(value, found)})
    arrays = dict(found.values())
    np.savez(file, allow_pickle=False, text=np.frombuffer(text.encode(), np.uint8), **arrays)


def _encoded(item: Any, found: dict[int, tuple[str, NDArray[Any]]]) -> Any:
    """Not a closure: one that calls itself is a cycle, which would keep the arrays alive."""
    if isinstance(item, np.ndarray):
        return {"array": found.setdefault(id(item), (f"a{len(found)}", item))[0]}
    if isinstance(item, State) and dataclasses.is_dataclass(item):
        names = (field.name for field in dataclasses.fields(item) if field.init)
        fields = {name: _encoded(getattr(item, name), found) for name in names}
        return {"state": type(item).__name__, "fields": fields}
    if isinstance(item, dict):
        return {"fields": {key: _encoded(entry, found) for key, entry in item.items()}}
    if isinstance(item, list | tuple):
        return [_encoded(entry, found) for entry in item]
    return item.item() if isinstance(item, np.generic) else item


def loads(data: bytes) -> Any:
    """The value that `dumps` was given, with lists for tuples."""

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [decode(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return arrays[item["array"]]
        if number < FORMAT and item.get("state") in _RETIRED:
            return None
        fields = {key: decode(entry) for key, entry in item["fields"].items()}
        if "state" not in item:
            return fields
        cls = State.classes[item["state"]]
        return cls.from_format(number, fields) if number < FORMAT else cls(**fields)

    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            document = json.loads(arrays["text"].tobytes())
            if (number := document["format"]) not in range(1, FORMAT + 1):
                raise ValueError(f"its format is {number}, not {FORMAT}")
            return decode(document["value"])
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"saved run state cannot be read: {error}") from None
