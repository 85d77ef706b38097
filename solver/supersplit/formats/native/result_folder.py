"""Result folders: JSON and NumPy files only. docs/reference/result-folder.md has the format."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree
from supersplit.formats.arrays import numpy_files
from supersplit.formats.disk import publishing, sparse
from supersplit.formats.disk.paths import Location, reading
from supersplit.formats.disk.text import read_text
from supersplit.model.result import FORMAT, Level, Result, Run

_MARKER = "result.json"
_ALWAYS = (_MARKER, "x.npy", "y.npy", "history.npz", "outline.json")
_SOMETIMES = (
    "certificate.npz",
    "multipliers.npz",
    "subgradients.npz",
    "scenarios.npz",
    "ray.npy",
    "options.npz",
    "outline.npz",
)
_DERIVED = ("report.html",)
_NAMED = ("multiplier", "subgradient", "scenario")
_CSR = ("data", "indices", "indptr")


def check_writable(folder: Location) -> None:
    """Raise InputError if `save_result` would refuse this folder. Leaves nothing behind."""
    publishing.check_writable(Path(folder), (*_ALWAYS, *_SOMETIMES))


def save_result(result: Result, folder: Location) -> None:
    """Write a result, in place of any earlier one. Other files in the folder are left alone."""

    def write(path: Path) -> None:
        tree = result.to_tree()
        for name in "xy":
            np.save(path / f"{name}.npy", tree.pop(name), allow_pickle=False)
        history = tree.pop("history")
        objectives = history.pop("objectives")
        _save_arrays(path / "history.npz", history | _numbered("objective", objectives))
        if tree["certificate"]:
            multipliers = tree["certificate"].pop("multipliers")
            _save_arrays(path / "certificate.npz", _numbered("multiplier", multipliers))
        for kind in _NAMED:
            tree[f"has_{kind}s"] = bool(named := tree.pop(f"{kind}s"))
            if named:
                _save_arrays(path / f"{kind}s.npz", _numbered(kind, named))
        if (ray := tree.pop("ray")) is not None:
            np.save(path / "ray.npy", ray, allow_pickle=False)
        _save_json(path / "outline.json", tree.pop("outline"), "outline.npz")
        _save_json(path / _MARKER, {"format": FORMAT} | tree, "options.npz")

    check_writable(folder)
    publishing.publish(Path(folder), _MARKER, write, stale=(*_SOMETIMES, *_DERIVED))


def load_result(folder: Location) -> Result:
    """Read a result folder, written by this release or an earlier one.

    Parameters
    ----------
    folder : str or path
        What `Result.save` or the flag `--out` wrote, or the result.json in it.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If a file of it is missing or damaged.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> problem = ss.Problem(np.eye(2), [ss.Box(lower=0, on="y")])
    >>> with TemporaryDirectory() as folder:
    ...     ss.evaluate(problem, [1, 2]).save(folder)
    ...     result = ss.load_result(folder)
    >>> result.status, result.x
    ('feasible', array([1., 2.]))
    """
    given = Path(folder)
    with publishing.published(given.parent if given.name == _MARKER else given, _MARKER) as path:
        tree = _load_json(path / _MARKER, "options.npz")
        tree["outline"] = _load_json(path / "outline.json", "outline.npz")
        for name in ("x", "y", "ray") if tree.get("reason") == "unbounded" else "xy":
            with reading(path / f"{name}.npy"):
                tree[name] = numpy_files.read_npy(path / f"{name}.npy")
                if tree[name].ndim != 1 or tree[name].dtype != np.float64:
                    raise InputError("is not a vector of float64")
        try:
            return _result(tree, path)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{given}: the result is incomplete or damaged ({error})") from None


def _result(tree: Tree, path: Path) -> Result:
    history = _load_arrays(path / "history.npz")
    tree["history"] = {name: history[name] for name in ("iteration", "seconds", "proximity")}
    tree["history"]["objectives"] = _named("objective", history)
    if summary := tree["certificate"]:
        multipliers = _named("multiplier", _load_arrays(path / "certificate.npz"))
        tree["certificate"] = summary | {"multipliers": multipliers}
    for kind in _NAMED:
        if tree.get(f"has_{kind}s"):
            tree[f"{kind}s"] = _named(kind, _load_arrays(path / f"{kind}s.npz"))
    tree["runs"] = [_known(run, Run) for run in tree["runs"]]
    tree["levels"] = [_known(level, Level) for level in tree.get("levels", ())]
    return Result.from_tree(_known(tree, Result))


def _known(tree: Tree, kind: type) -> Tree:
    """A later release may add keys to a format; they are passed over."""
    return {
        declared.name: tree[declared.name] for declared in fields(kind) if declared.name in tree
    }


def _numbered(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """Users' names are kept as values, because not every name can be that of a zip member."""
    arrays = {f"{prefix}_{i}": array for i, array in enumerate(named.values())}
    return arrays | {"names": np.array(list(named), dtype=str)}


def _named(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {str(name): arrays[f"{prefix}_{i}"] for i, name in enumerate(arrays["names"])}


def _save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    np.savez(path, format=FORMAT, **arrays)


def _load_arrays(path: Path) -> dict[str, NDArray[Any]]:
    with reading(path):
        arrays = numpy_files.read_all(path)
        _check_format(arrays["format"].tolist() if "format" in arrays else None)
    return arrays


def _check_format(version: object) -> None:
    if version is None:
        raise InputError("is not part of a supersplit result: it states no format")
    if version != FORMAT:
        raise InputError(f"this release reads result format {FORMAT}, not {version!r}")


def _save_json(path: Path, tree: Tree, archive: str) -> None:
    """Strict JSON has no arrays of ours and no infinity, so small tables stand for them."""
    arrays: dict[str, NDArray[Any]] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: encode(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [encode(value) for value in item]
        if hasattr(item, "tocsr"):
            parts = {name: encode(getattr(item.tocsr(), name)) for name in _CSR}
            return {"sparse": "csr", "shape": list(item.shape), **parts}
        if isinstance(item, np.ndarray):
            name = f"array_{len(arrays)}"
            arrays[name] = item
            return {"file": archive, "name": name}
        item = item.item() if isinstance(item, np.generic) else item
        finite = not isinstance(item, float) or math.isfinite(item)
        return item if finite else {"number": str(item)}

    path.write_text(json.dumps(encode(tree), indent=2, allow_nan=False) + "\n", encoding="utf-8")
    if arrays:
        _save_arrays(path.with_name(archive), arrays)


def _load_json(path: Path, archive: str) -> Tree:
    arrays: dict[str, NDArray[Any]] = {}

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [decode(value) for value in item]
        if not isinstance(item, dict):
            return item
        if item.keys() == {"number"} and item["number"] in ("inf", "-inf", "nan"):
            return float(item["number"])
        if item.keys() == {"sparse", "shape", *_CSR} and item["sparse"] == "csr":
            return sparse.assemble("csr", item["shape"], {k: decode(item[k]) for k in _CSR})
        if item.keys() == {"file", "name"} and item["file"] == archive:
            arrays.update({} if arrays else _load_arrays(path.with_name(archive)))
            if str(item["name"]) not in arrays:
                raise InputError(f"{archive} lacks the array {item['name']!r}")
            return arrays[item["name"]]
        return {key: decode(value) for key, value in item.items()}

    with reading(path):
        text = read_text(path).text
        try:
            tree = json.loads(text)
        except ValueError as error:
            raise InputError(f"is not valid JSON: {error}") from None
        _check_format(tree.get("format") if isinstance(tree, dict) else None)
        return {key: decode(value) for key, value in tree.items()}
