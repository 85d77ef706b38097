"""Matrices, vectors and index lists in other programs' formats, one file to a format."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
