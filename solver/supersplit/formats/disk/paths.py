"""Finding a file that a user named, and saying why it could not be read."""

import difflib
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from supersplit.core.errors import InputError, within

Location: TypeAlias = str | PathLike[str]


def locate(name: Location, folder: Location = "") -> Path:
    """The path of `name` in `folder`, also if another system wrote its slashes or accents."""
    text = os.fspath(name)
    slashed = text.replace("\\", "/")
    spellings = (text, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD")))
    if "\0" in text:
        raise InputError(f"{text!r} is not a file name")
    paths = [Path(folder, os.path.expanduser(spelling)) for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])


def _missing(path: Path) -> str:
    try:
        beside = {name.casefold(): name for name in os.listdir(path.parent)}
    except OSError:
        return "no such file"
    near = difflib.get_close_matches(path.name.casefold(), beside, n=1, cutoff=0.8)
    return "no such file" + (f"; did you mean {beside[near[0]]!r}?" if near else "")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name `path` in any InputError raised inside, and turn the system's errors into one."""
    with within(path):
        try:
            if path.is_dir():
                raise InputError("is a folder, not a file")
            yield
        except FileNotFoundError:
            raise InputError(_missing(path)) from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None
        except MemoryError:
            raise InputError("does not fit in memory") from None
        except RecursionError:
            raise InputError("is nested too deeply") from None
