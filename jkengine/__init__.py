"""How far from optimal is a decision made under uncertainty?

The names in ``__init__.pyi`` are the public interface; every other module is private. Each is imported
when first used, so ``import jkengine`` loads neither JAX nor Numba.
"""

import lazy_loader

from jkengine._version import __version__ as __version__
from jkengine.compute import fork as _fork  # noqa: F401 - It must watch for forks from the start.

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
