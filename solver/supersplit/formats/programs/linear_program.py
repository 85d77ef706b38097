"""Linear and quadratic programs in MPS and LP format."""

from pathlib import Path

from supersplit.core.fields import Tree
from supersplit.formats.disk import limits
from supersplit.formats.disk.text import read_text
from supersplit.formats.programs import lp, mps

DIALECTS = {".mps": "mps", ".qps": "mps", ".lp": "lp"}


def read_tree(path: Path, dialect: str, relax: bool) -> Tree:
    limits.check_room(path.stat().st_size)
    read = mps.read if dialect == "mps" else lp.read
    return read(read_text(path).text).tree(relax)
