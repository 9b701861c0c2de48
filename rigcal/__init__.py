"""Calibration of a vehicle's cameras and LiDARs.

The names in ``__init__.pyi`` and in ``rigcal.plugins`` are the public API. Every other module is private.
"""

import lazy_loader

__version__ = "0.1.0"

# Each name is imported on first use, so that `rigcal --help` does not wait for numpy and OpenCV.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
