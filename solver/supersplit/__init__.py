"""Find x in C with Ax in Q, while lowering objectives on x, on Ax or on blocks of either.

Names are imported on first use, so that the command line starts without SciPy or numba. They are
listed once, in `__init__.pyi`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
