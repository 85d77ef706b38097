"""Keeps the import paths of earlier releases working. Each gives the very module that it became."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGES = {
    "core": "errors fields kernels meter spec state terms",
    "model": "display options problem result",
    "parallel": "cluster multistart",
    "run": "defaults driver history solver",
    "verdict": "certificate",
}
_GRAPH = "cg consensus dense multigrid preconditioners projection system"
_MOVES = {
    **{old: f"{package}.{old}" for package, names in _PACKAGES.items() for old in names.split()},
    **{f"graph.{name}": f"linalg.{name}" for name in _GRAPH.split()},
    "formats.dicom": "formats.plans.dicom",
    "formats.importing": "formats.plans.importing",
    "formats.matrad": "formats.plans.matrad.workspace",
    "formats.problem_file": "formats.native.problem_file",
    "formats.result_folder": "formats.native.result_folder",
    "graph": "linalg",
    "methods.spectrum": "linalg.norm",
    "sets.power_mean": "objectives.power_mean",
}
MOVED = {f"supersplit.{old}": f"supersplit.{new}" for old, new in _MOVES.items()}


class Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
