"""Is model B really closer to the data than model A, and where?"""

import lazy_loader

__version__ = "0.1.0"

# The names are listed in __init__.pyi. They load on first use, so that `relfit --help` needs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# These need the `lightning` extra, and `from relfit import *` must work without it.
__all__ = [name for name in __all__ if name not in ("RelativeFit", "RelfitCallback")]
