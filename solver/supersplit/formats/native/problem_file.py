"""Problem files: TOML or JSON with the arrays in files beside them, or a linear program."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree, expected
from supersplit.formats.arrays.references import Folder
from supersplit.formats.disk import isolated, publishing
from supersplit.formats.disk.paths import Location, locate, reading
from supersplit.formats.disk.text import read_text, warn_of_guess
from supersplit.formats.native import problem_writer
from supersplit.formats.native.overrides import overridden
from supersplit.formats.native.translation import translated
from supersplit.formats.programs import linear_program
from supersplit.model.problem import Problem

_RECODE = "save it as UTF-8, or begin a TOML file with a line such as '# coding: cp1250'"
_DATA = (".npy", ".npz", ".mtx", ".h5", ".hdf5", ".csv", ".tsv")


def load(
    path: Location, overrides: Mapping[str, Any] | None = None, *, relax: bool = False
) -> Problem:
    """Read a problem file (TOML or JSON), or a linear or quadratic program (.mps, .qps, .lp).

    Parameters
    ----------
    path : str or path
        The file, or a folder that holds a problem.toml. Its `[solve]` table becomes the problem's
        default options.
    overrides : mapping, optional
        For each dotted key, the value to use instead of the file's. An item of a list is named by
        its label, its name, or its position counted from 1. None removes a key or an item.
    relax : bool, default False
        Take the integer variables of a linear program as continuous. Otherwise they are refused.

    Returns
    -------
    Problem

    Raises
    ------
    InputError
        It names the file, the field and the cause.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from supersplit.formats import save
    >>> with TemporaryDirectory() as folder:
    ...     file = save(ss.Problem(np.eye(2), [ss.Box(upper=30, on="y")]), folder)
    ...     problem = ss.load(file, overrides={"constraint.box:y.upper": 28.5})
    >>> problem.constraints[0].upper
    28.5
    """
    file = locate(path)
    if (file / problem_writer.FILE).is_file():
        file /= problem_writer.FILE
    suffix = suffix_of(file)
    with reading(file), isolated.shared_child():
        if suffix in linear_program.DIALECTS:
            tree = linear_program.read_tree(file, linear_program.DIALECTS[suffix], relax)
        else:
            tree = _parse(file, suffix)
        files = Folder(file.parent)
        return Problem.from_tree(translated(overridden(tree, overrides or {}), files), files)


def save(
    problem: Problem,
    folder: Location,
    comments: str | Sequence[str] | Mapping[str, str] = (),
    *,
    overwrite: bool = True,
) -> Path:
    """Write a problem as problem.toml, with its arrays in files beside it, all in one step.

    Parameters
    ----------
    problem : Problem
        It must hold no Python code.
    folder : str or path
        It is made if need be, and its other files are left alone.
    comments : str, sequence of str or mapping, optional
        The text, or the lines, that head the file. A mapping puts text above sections too: its keys
        are "" (the head), "operator", "x", "y", "plan", "blocks", "blocks.NAME", "constraint",
        "constraint.1", "objective", "objective.1" and "solve".
    overwrite : bool, default True
        Whether a different problem.toml in the folder may be replaced.

    Returns
    -------
    pathlib.Path
        The path of problem.toml.

    Raises
    ------
    InputError
        If the problem holds Python code, or the file cannot or may not be written.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from supersplit.formats import save
    >>> with TemporaryDirectory() as folder:
    ...     print(ss.load(save(ss.Problem(np.ones((3, 2))), folder)).shape)
    (3, 2)
    """
    if not isinstance(comments, Mapping):
        comments = {"": comments if isinstance(comments, str) else "\n".join(comments)}
    tree, file = problem.to_tree(), Path(folder, problem_writer.FILE)

    def write(staged: Path) -> None:
        problem_writer.write(tree, staged, comments)
        new = (staged / file.name).read_bytes()
        if not overwrite and file.is_file() and file.read_bytes() != new:
            raise InputError(
                f"{file}: exists, and its contents would be lost; choose another folder, or give "
                "--overwrite (in Python, overwrite=True)"
            )

    publishing.publish(Path(folder), file.name, write)
    return file


def suffix_of(file: Path) -> str:
    """In lower case, and of what is inside if the file is gzipped."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _parse(file: Path, suffix: str) -> Tree:
    if suffix in (".mat", *_DATA) and file.exists():
        remedy = "`supersplit import` makes one of a matRad workspace"
        remedy = remedy if suffix == ".mat" else "name it in one, as [operator] file"
        raise InputError(f"holds data, and is not a problem file; {remedy}")
    text, guessed = read_text(file)
    text = unicodedata.normalize("NFC", text)  # names that look alike are alike
    language = "JSON" if suffix == ".json" or text.lstrip().startswith("{") else "TOML"
    try:
        tree = (
            json.loads(text, object_pairs_hook=_distinct)
            if language == "JSON"
            else tomllib.loads(text)
        )
    except ValueError as error:
        hint = f"; it is not UTF-8 either: {_RECODE}" if guessed else _hint(text, error)
        raise InputError(f"is not valid {language}: {error}{hint}") from None
    if not isinstance(tree, dict):
        raise expected("a table", tree)
    if guessed and not repr(tree).isascii():
        warn_of_guess(file, _RECODE)
    return tree


def _distinct(pairs: list[tuple[str, Any]]) -> Tree:
    entries: Tree = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"the key {key!r} is given twice")
        entries[key] = value
    return entries


def _hint(text: str, error: ValueError) -> str:
    """The line that the parser stopped at, and what people commonly get wrong there."""
    number = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    if not number or int(number[1]) > len(lines):
        return ""
    line = lines[int(number[1]) - 1].strip()
    for pattern, advice in (
        ("[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes"),
        ("\u00a0", "it has a non-breaking space"),
        ("\u2212", "use a hyphen as the minus sign"),
        (r"\\", "write paths with forward slashes"),
        (r"=\s*-?\d+,\d", "write decimals with a point"),
    ):
        if re.search(pattern, line):
            return f": {line[:80]!r}; {advice}"
    return f": {line[:80]!r}" if line else ""
