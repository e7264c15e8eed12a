"""Differentiable epidemic models: write one once, then simulate, analyse, fit and steer it."""

from epigrad import _interrupts

# Before the other imports, which take long enough to be interrupted.
if _interrupts.is_command():
    _interrupts.take_over()

import lazy_loader as _lazy_loader

from epigrad._xla.config import configure as _configure

_configure()

# The public names are listed in __init__.pyi and load on first use, so that reading a file never waits for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
