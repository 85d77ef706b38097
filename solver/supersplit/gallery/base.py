"""The catalogue of examples."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Integer
from supersplit.core.signatures import readable_signature
from supersplit.core.spec import Catalogue
from supersplit.model.problem import Problem


@dataclass(frozen=True)
class Size:
    """What the size of an example counts, and the values that it can take."""

    meaning: str
    default: int
    least: int
    most: int


@dataclass(frozen=True)
class Example:
    """`make` takes the size and a random generator, or nothing if the example has no `size`."""

    summary: str
    make: Callable[..., Problem]
    size: Size | None = None


EXAMPLES: Catalogue[Example] = Catalogue("example", "supersplit.gallery")


@readable_signature
def build(name: str, size: int | None = None, seed: int = 0) -> Problem:
    """Make an example problem. One size and seed always give the same problem.

    Parameters
    ----------
    name : str
        One of those that the module `gallery` lists.
    size : int, optional
        The pixels or voxels across. Each example has its own default and range, and those in the
        plane take none.
    seed : int, default 0
        Of the noise and of whatever else is random.

    Returns
    -------
    Problem
        The example.

    Raises
    ------
    InputError
        If the name is unknown, or the example does not come in this size.

    Examples
    --------
    >>> ss.solve(ss.gallery.build("paper-half-spaces")).x.round(2)
    array([0.5, 0.5])
    """
    example = EXAMPLES[name]
    with within("seed"):
        generator = np.random.default_rng(Integer().check(seed))
    if example.size is None:
        if size is not None:
            raise InputError(f"size: the example {name!r} comes in one size only")
        return example.make()
    allowed = Integer(example.size.least, example.size.most)
    with within(f"size ({example.size.meaning})"):
        size = example.size.default if size is None else allowed.check(size)
    return example.make(size, generator)


@readable_signature
def write(name: str, folder: str | PathLike[str], size: int | None = None, seed: int = 0) -> Path:
    """Write an example as problem.toml, with its arrays beside it.

    Parameters
    ----------
    name, size, seed
        As for `build`.
    folder : str or path
        It is made if need be.

    Returns
    -------
    Path
        That of the problem file.

    Examples
    --------
    >>> ss.load(ss.gallery.write("paper-balls", "balls")).shape
    (2, 2)
    """
    from supersplit.formats.native.problem_file import save

    problem, example = build(name, size, seed), EXAMPLES[name]
    comments = [f"{name}: {example.summary}"]
    if example.size:
        comments.append(
            f"Size {size or example.size.default} ({example.size.meaning}), seed {seed}."
        )
    return save(problem, folder, comments="\n".join(comments))
