"""Permutation tests that stay valid when groups differ in variance or shape.

The names in ``__all__`` are the public API. Everything in the subpackages is private.
"""

import lazy_loader

from robustperm._pickles import register_moved_modules
from robustperm._version import __version__ as __version__

# The names in __init__.pyi load on first use, since their dependencies take seconds to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_moved_modules()
