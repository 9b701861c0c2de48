"""Open3D, imported when it is needed: it takes seconds, and loads libraries that a slim system lacks."""

from types import ModuleType

from rigcal.errors import InputError

_DEBIAN_PACKAGES = {
    "libGL": "libgl1",
    "libEGL": "libegl1",
    "libusb": "libusb-1.0-0",
    "libgomp": "libgomp1",
    "libX11": "libx11-6",
    "libudev": "libudev1",
}


def import_open3d(purpose: str) -> ModuleType:
    """Open3D with its own printing turned off. ``purpose`` starts the message that says what to install."""
    try:
        import open3d
    except (ImportError, OSError) as error:
        # The loader names one missing library at a time, so all are listed.
        if any(library in str(error) for library in _DEBIAN_PACKAGES):
            cure = f"On Debian or Ubuntu: sudo apt-get install {' '.join(_DEBIAN_PACKAGES.values())}"
        else:
            cure = "Install it with: pip install open3d"
        raise InputError(f"{purpose} needs Open3D, which did not load ({error}). {cure}") from error
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    return open3d
