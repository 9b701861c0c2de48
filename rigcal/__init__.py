"""Calibration of a vehicle's cameras and LiDARs.

The names in ``__init__.pyi`` and in ``rigcal.plugins`` are the public API. Every other module is private.
"""

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Each name is imported on first use: the program must be ready for Ctrl-C, and for --help, at once."""
    import lazy_loader

    from rigcal.errors import missing_library

    load, _, names = lazy_loader.attach_stub(__name__, __file__)
    try:
        globals()[name] = names if name == "__all__" else load(name)
    except ImportError as error:
        if message := missing_library(error):
            raise ImportError(message, name="rigcal") from None
        raise
    return globals()[name]


def __dir__() -> list[str]:
    from rigcal import __all__

    return list(__all__)
