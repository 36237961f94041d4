"""Distributions of nonnegative data: associated kernels, parametric starts, Bayesian bandwidths.

The public names are listed in `__init__.pyi`. They load on first use, so that importing the
package, or asking the command line for help, does not wait for JAX.
"""

import lazy_loader as _lazy_loader

__version__ = "1.0.0"

__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# `OrthantDensity` needs scikit-learn, which a star import must not.
__all__ = [name for name in _names if name != "OrthantDensity"]
