"""A source in, a `FeatureSet` out: sources, decoding, networks and the cache. Knows no statistics."""

import lazy_loader

# __init__.pyi lists all that relfit may import. The names load on first use, so that `relfit --help` needs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
