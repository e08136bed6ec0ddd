"""Exact, composable operators for the covariance matrices of panel data, and the estimators built on them."""

import lazy_loader

__version__ = "0.2.0"

# A name is loaded on first use, so that `import ecops.operators` needs neither pandas nor formulaic.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
