"""Finding the plugin that reads a sensor's data. rigcal's own sources register as any other package's do."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeVar

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, suggest, warn
from rigcal.files.listing import is_glob
from rigcal.sensors.in_memory import ImageSequence, ScanSequence
from rigcal.sensors.source import CameraSource, LidarSource, Source, without_password

Kind = TypeVar("Kind", bound=Source[Any])

_GROUPS: dict[type, str] = {CameraSource: "rigcal.cameras", LidarSource: "rigcal.lidars"}
# The commonest sources are asked first, which spares the import of the others.
_FIRST = ("images", "clouds")
_EXPECTED: dict[type, str] = {
    CameraSource: "images (.png, .jpg, .tif, .bmp, .pgm), a video or a bag",
    LidarSource: "scans (.pcd, .ply, .bin, .las, .txt, .csv), a .pcap or a bag",
}


def open_camera(spec: SourceSpec) -> CameraSource:
    if ImageSequence.accepts(spec):
        return ImageSequence(spec)
    return _open(CameraSource, spec)  # type: ignore[type-abstract]


def open_lidar(spec: SourceSpec) -> LidarSource:
    if ScanSequence.accepts(spec):
        return ScanSequence(spec)
    return _open(LidarSource, spec)  # type: ignore[type-abstract]


def _open(kind: type[Kind], spec: SourceSpec) -> Kind:
    registered = _registered(_GROUPS[kind])
    if spec.source is not None:
        if spec.source.lower() not in registered:
            raise InputError(
                f"{spec.data}: there is no source '{spec.source}'. {suggest(spec.source, registered)} "
                "A plugin must be installed in the same environment as rigcal."
            )
        return _load(registered[spec.source.lower()], kind)(spec)
    for plugin in _working(kind):
        if plugin.accepts(spec):
            return plugin(spec)
    if spec.url:
        raise InputError(
            f"{without_password(spec.url)}: no source reads this address. "
            "Use ws://HOST:PORT, udp://HOST:PORT, genicam://SERIAL, camera://N, rtsp:// or http://."
        )
    if spec.data.exists() or is_glob(spec.data):
        raise InputError(f"{spec.data}: found no {_EXPECTED[kind]} there. Check the path, which starts at rig.yaml.")
    raise InputError(f"{spec.data}: no such file or folder. Check the path, which starts at rig.yaml.")


@cache
def _registered(group: str) -> dict[str, EntryPoint]:
    """Other packages come first, so that one can take over a format."""

    def rank(point: EntryPoint) -> tuple[bool, bool, str]:
        return point.module.startswith("rigcal."), point.name not in _FIRST, point.name

    return {point.name.lower(): point for point in sorted(entry_points(group=group), key=rank)}


def _working(kind: type[Kind]) -> Iterator[type[Kind]]:
    for point in _registered(_GROUPS[kind]).values():
        try:
            yield _load(point, kind)
        except InputError as error:
            warn(f"{error} Skipped.")


def _load(point: EntryPoint, kind: type[Kind]) -> type[Kind]:
    try:
        plugin = point.load()
    except Exception as error:
        raise InputError(f"The plugin '{point.name}' ({point.value}) does not load: {error}. Reinstall it.") from error
    if not (isinstance(plugin, type) and issubclass(plugin, kind)):
        raise InputError(f"The plugin '{point.name}' ({point.value}) must be a subclass of {kind.__name__}.")
    return plugin
