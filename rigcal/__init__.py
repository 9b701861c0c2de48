"""Calibration of a vehicle's cameras and LiDARs.

The names in ``__init__.pyi`` and in ``rigcal.plugins`` are the public API. Every other module is private.
"""

import lazy_loader

from rigcal import errors

__version__ = "0.1.0"

# Each name is imported on first use, so that `rigcal --help` does not wait for numpy and OpenCV.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    try:
        return _load(name)
    except ImportError as error:
        if message := errors.missing_library(error):
            raise ImportError(message, name="rigcal") from None
        raise
