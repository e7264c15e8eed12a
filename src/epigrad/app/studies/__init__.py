"""Study files, batches and saved results."""

import lazy_loader

# Lazy, so that checking --out waits neither for pandas nor for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
