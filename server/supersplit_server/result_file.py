"""A finished job's result on disk, in the form in which it is served.

The file holds the bytes of the large arrays, then a supersplit.v1.Result whose extents point into
them, then a footer: a magic word, the format, and the size of the arrays.
"""

import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

from supersplit.model.result import Result
from supersplit_proto.arrays import Bytes
from supersplit_proto.codec import encode_result
from supersplit_proto.contract import REQUEST_BYTES
from supersplit_proto.v1 import solver_pb2 as pb

FORMAT = 1
_MAGIC = b"ssresult"
_FOOTER = struct.Struct("<8sIQ")
_ALIGNMENT = 64
_INLINE_BYTES = REQUEST_BYTES - 1024  # the rest is for the response around it, and a note


def write(result: Result, file: BinaryIO) -> None:
    def put(data: Bytes, message: pb.Array) -> None:
        message.extent.offset_bytes, message.extent.size_bytes = file.tell(), data.size
        file.write(data.data)
        file.write(bytes(-data.size % _ALIGNMENT))

    message = encode_result(result, put)
    size = file.tell()
    file.write(message.SerializeToString())
    file.write(_FOOTER.pack(_MAGIC, FORMAT, size))


def _sizes(file: BinaryIO) -> tuple[int, int]:
    """The bytes of the large arrays, and those of the message after them."""
    end = file.seek(-_FOOTER.size, os.SEEK_END)
    magic, version, size = _FOOTER.unpack(file.read())
    if (magic, version) != (_MAGIC, FORMAT):
        raise ValueError(f"{file.name} is not a result of format {FORMAT}")
    return size, end - size


def download_bytes(file: BinaryIO) -> int:
    """How many bytes at the start of the file Download serves."""
    arrays, message = _sizes(file)
    return arrays + message if message > _INLINE_BYTES else arrays


def _message(file: BinaryIO) -> pb.Result:
    arrays, size = _sizes(file)
    file.seek(arrays)
    return pb.Result.FromString(file.read(size))


def summary(path: Path) -> pb.Run:
    with path.open("rb") as file:
        return _message(file).summary


def read(path: Path) -> pb.ResultResponse:
    """All but the large arrays, as far as it fits a stock client's limit on a message."""
    with path.open("rb") as file:
        response = pb.ResultResponse(result=_message(file), download_bytes=download_bytes(file))
        arrays, size = _sizes(file)
    if size > _INLINE_BYTES:
        response.whole.offset_bytes, response.whole.size_bytes = arrays, size
        _abridge(response.result)
    return response


def _abridge(result: pb.Result) -> None:
    def size(name: Any) -> int:
        return pb.Result(**{name: getattr(result, name)}).ByteSize()

    names: list[Any] = sorted((field.name for field, _ in result.ListFields()), key=size)
    dropped = []
    while result.ByteSize() > _INLINE_BYTES:
        dropped.append(names.pop())
        result.ClearField(dropped[-1])
    result.notes.append(
        f"Too large for one message, and left out: {', '.join(dropped)}. Download has the whole."
    )
