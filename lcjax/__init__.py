"""Robust log-concave fits to thousands of one-dimensional datasets at once, in JAX."""

import lazy_loader as _lazy_loader

from lcjax import _old_paths

__version__ = "0.5.0"

# The names in `__init__.pyi` load on first use, so that `lcjax --help` does not wait for JAX.
__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# The integrations need their extras, so `from lcjax import *` leaves them out.
__all__ = [name for name in _names if name not in ("numpyro", "sklearn", "training")]  # pyright: ignore

_old_paths.register()
