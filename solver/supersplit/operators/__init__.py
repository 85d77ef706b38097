"""Linear operators: stored matrices, the user's own, and named matrix-free ones.

Names are imported on first use. They are listed in `__init__.pyi`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
