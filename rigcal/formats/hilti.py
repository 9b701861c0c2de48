"""The list of sensors that the Hilti SLAM data sets ship beside their camchains. Import only."""

from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.source import ImportedFile, find, name_from, need, numbers_at
from rigcal.geometry.transform import Transform


def read(source: ImportedFile) -> Fragment | None:
    sensors = find(source.content, "sensors")
    if not isinstance(sensors, dict) or not any(find(entry, "extrinsics") for entry in sensors.values()):
        return None
    links = []
    for name, entry in sensors.items():
        pose = need(entry, "extrinsics")
        quaternion, translation = numbers_at(pose, "quaternion", 4), numbers_at(pose, "translation", 3)
        links.append(
            Link(
                name_from(need(entry, "parent")),
                name_from(name),
                Transform.from_quaternion_xyzw(quaternion, translation),
            )
        )
    return Fragment(links)
