"""The one place where the bytes of a text file are unpacked and decoded."""

import codecs
import gzip
import io
import logging
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from supersplit.core.errors import InputError
from supersplit.formats.disk import limits

GZIP = b"\x1f\x8b"
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"#[ \t*-]*(?:en)?coding[:=][ \t]*([-\w]+)")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_CHUNK = 2**22


class Decoded(NamedTuple):
    """Text with "\\n" ending its lines. If `guessed`, letters beyond ASCII may be wrong."""

    text: str
    guessed: bool


def read_text(path: Path, encoding: str | None = None) -> Decoded:
    return _decode(_unpack(path.read_bytes()), encoding)


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """The same text in UTF-8, with no copy made of a large plain file."""
    data = _unpack(path.read_bytes())
    if data.isascii() and not any(odd in data for odd in (b"\0", b"\r", b"\x1a")):
        return data
    return _decode(data, encoding).text.encode()


def first_words(path: Path) -> str:
    """The start of a text file in lower case, roughly decoded: enough to tell its format."""
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(GZIP):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, 4096)
        except zlib.error:
            return ""
    return head.replace(b"\0", b"").decode("ascii", "ignore").lstrip().lower()


def warn_of_guess(path: Path, remedy: str) -> None:
    logging.getLogger("supersplit").warning(
        "%s is not UTF-8, so was read as Windows-1252. If names look wrong, %s.", path, remedy
    )


def _unpack(data: bytes) -> bytes:
    if not data.startswith(GZIP):
        return data
    try:
        # Measured first and kept only then, so that a bomb takes no memory.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            size = 0
            while chunk := stream.read(_CHUNK):
                size += len(chunk)
                limits.check_bytes(size, len(data))
            stream.seek(0)
            return stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data is cut short or damaged ({error})") from None


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 >= min(even, odd) * 4:  # ASCII in UTF-16 with no mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str | None) -> Decoded:
    declared = _DECLARED.match(data)
    encoding = _marked(data) or encoding or (declared[1].decode() if declared else None)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"is not valid {encoding} text: {error}") from None
        # Byte by byte, since a file that was edited on two systems holds both encodings.
        escaped = data.decode("utf-8", "surrogateescape")
        text, guessed = escaped.translate(_WINDOWS_1252), True
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ended its files with Ctrl-Z
    if "\0" in text:
        raise InputError("holds binary data, but text was expected")
    return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), guessed)
