"""Problem files: TOML or JSON, with the arrays in files beside them."""

import json
import tomllib
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.errors import within
from supersplit.fields import Reference
from supersplit.problem import Problem


@dataclass(frozen=True)
class _Folder:
    path: Path

    def vector(self, reference: Reference) -> Any:
        path = self.path / (reference if isinstance(reference, str) else reference["file"])
        return sp.load_npz(path) if path.suffix == ".npz" else np.load(path)

    indices = matrix = vector


def load(path: str | PathLike[str]) -> Problem:
    """Read a problem file. Its [solve] table becomes the problem's default options."""
    file = Path(path)
    parse = json.loads if file.suffix == ".json" else tomllib.loads
    with within(file):
        return Problem.from_tree(parse(file.read_text()), _Folder(file.parent))
