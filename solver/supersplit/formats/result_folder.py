"""Result folders."""

import json
from os import PathLike
from pathlib import Path

import numpy as np

from supersplit import state
from supersplit.result import Result

_APART = ("x", "y", "history", "outline", "certificate")


def save_result(result: Result, folder: str | PathLike[str]) -> None:
    path, tree = Path(folder), result.to_tree()
    path.mkdir(parents=True, exist_ok=True)
    np.save(path / "x.npy", result.x)
    np.save(path / "y.npy", result.y)
    (path / "details.npz").write_bytes(state.dumps({key: tree[key] for key in _APART[2:]}))
    figures = {key: value for key, value in tree.items() if key not in _APART}
    (path / "result.json").write_text(json.dumps(figures, indent=2, default=np.ndarray.tolist))


def load_result(folder: str | PathLike[str]) -> Result:
    path = Path(folder)
    tree = json.loads((path / "result.json").read_text())
    tree |= state.loads((path / "details.npz").read_bytes())
    return Result.from_tree(tree | {name: np.load(path / f"{name}.npy") for name in "xy"})
