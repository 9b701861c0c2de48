"""The views on disk: a folder for each sensor, whose files pair by their number, and a rig.yaml for them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from rigcal.arrays import Image
from rigcal.config.rig import Rig, read_rig
from rigcal.errors import InputError
from rigcal.files.atomic import naming_failures, write_bytes, write_text
from rigcal.files.outputs import outputs_of
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.description import describe_camera
from rigcal.models.scan import Scan
from rigcal.sensors.cameras.images import encode_image
from rigcal.workflows.saved_rig import file_names, saved_rig

_HEADER = "# The views of `rigcal capture`. Run it on this folder again to add more.\n"


class ViewFolder:
    """``rig`` has only cameras and LiDARs, as a parked vehicle tells nothing of its motion sensors."""

    def __init__(self, rig: Rig, folder: Path) -> None:
        self.rig, self.rig_path = rig, folder / "rig.yaml"
        self._folders = {sensor: folder / name for sensor, name in file_names(rig.sensors).items()}

    def claim(self) -> None:
        """A new folder, or one that an earlier capture of this rig left."""
        path = self.rig_path
        if path.is_file() and self.rig.path.is_file() and path.samefile(self.rig.path):
            raise InputError(f"{path}: would be replaced by the rig.yaml of the views. Choose another folder.")
        if not (path.is_file() and path.read_bytes().startswith(_HEADER.strip().encode())):
            for taken in filter(Path.exists, (path, *self._folders.values())):
                raise InputError(f"{taken}: is not an earlier capture's, and would be changed. Choose a new folder.")
        elif self.views():
            earlier = read_rig(path)
            folders = {name: spec.data for name, spec in earlier.sensors.items()}
            if folders != self._folders or earlier.target != self.rig.target:
                raise InputError(
                    f"{path}: its views are of other sensors or another board than {self.rig.path} has. "
                    "Choose a new folder, or correct that file too."
                )
            return
        self.write_rig({})

    def write_rig(self, lenses: Mapping[str, Camera]) -> None:
        """``lenses`` are the intrinsics that the cameras' drivers gave, which the images cannot carry."""
        keys = {
            name: {"data": folder.name, "intrinsics": describe_camera(lenses[name]) if name in lenses else None}
            for name, folder in self._folders.items()
        }
        document = saved_rig(self.rig, keys)
        with outputs_of("capture"):
            write_text(self.rig_path, _HEADER + dump_yaml(document))

    def views(self) -> dict[int, list[str]]:
        """By number, in order, the sensors that each has."""
        views: dict[int, list[str]] = {}
        for sensor, folder in self._folders.items():
            for file in folder.glob("[0-9]*"):
                if file.stem.isdecimal() and file == self.path(sensor, int(file.stem)):
                    views.setdefault(int(file.stem), []).append(sensor)
        return dict(sorted(views.items()))

    def path(self, sensor: str, number: int) -> Path:
        return self._folders[sensor] / f"{number:03d}{'.pcd' if sensor in self.rig.lidars else '.png'}"

    def save(self, number: int, samples: Mapping[str, Image | Scan]) -> None:
        for sensor, content in samples.items():
            # The board stood still, so a view needs no clock.
            data = (
                encode_pcd(replace(content, time=None)) if isinstance(content, Scan) else encode_image(".png", content)
            )
            write_bytes(self.path(sensor, number), data)

    def remove(self, number: int) -> None:
        for path in (self.path(sensor, number) for sensor in self._folders):
            with naming_failures(path):
                path.unlink(missing_ok=True)
