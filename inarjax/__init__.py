"""Fit INAR models to thousands of count time series at once, on JAX.

The public names are listed in `__init__.pyi`, and each loads on first use.
"""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
