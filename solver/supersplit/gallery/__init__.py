"""Generated example problems: the paper's instances, treatment planning and imaging."""

from supersplit.gallery.base import EXAMPLES, build, write

__all__ = ["EXAMPLES", "build", "write"]
