"""Calibration of a vehicle's cameras and LiDARs.

The names listed here are the public API. Every module below the package is private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rigcal.errors import InputError as InputError

# Each is imported on first use, so that `rigcal --help` does not wait for numpy and OpenCV.
_HOMES = {
    "InputError": "errors",
    "Transform": "geometry.transform",
    "Calibration": "formats.calibration",
    "load": "formats.calibration",
    "UntrustworthyError": "errors",
    "check": "workflows.check",
    "diff": "workflows.diff",
    "calibrate": "workflows.calibrate",
    "read_scans": "workflows.read_scans",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'rigcal' has no attribute '{name}'")
    return getattr(importlib.import_module(f"rigcal.{_HOMES[name]}"), name)
