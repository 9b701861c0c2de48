"""What each camera saw, and what is known of its lens."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Image
from rigcal.config.rig import Rig
from rigcal.config.sensors import CameraSpec, IntrinsicsSpec
from rigcal.errors import InputError, warn
from rigcal.files.in_memory import InMemory
from rigcal.formats.intrinsics import read_intrinsics
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import make_camera
from rigcal.progress import map_on_all_cores
from rigcal.sensors.cameras.images import read_image
from rigcal.sensors.source import CameraSource
from rigcal.targets.corner_tables import is_corner_table, read_corner_table
from rigcal.targets.frame_choice import sharpness
from rigcal.targets.in_images.diagnosis import diagnose_missing_board
from rigcal.targets.in_images.sampling import one_channel
from rigcal.targets.observations import BoardInImage
from rigcal.workflows.detection.detector import Detector
from rigcal.workflows.detection.memory import Memory

# As shares of the image: a principal point this far off the centre on both axes, or on one, suggests another size.
_OFF_CENTRE_BOTH = 0.11
_OFF_CENTRE_ONE = 0.25
_IMAGES_TO_DIAGNOSE = 5
_THUMBNAIL = (48, 32)
_THINNED = (384, 256)
# Of the brightest level in all the images.
_LIT_SHARE = 0.12


@dataclass(frozen=True, eq=False)
class Look:
    """The boards in one image, by their index. ``problem`` says why there are none."""

    boards: Mapping[int, BoardInImage] = field(default_factory=dict)
    problem: str = "no board was found in it"
    size: tuple[int, int] | None = None
    sharpness: float = 0
    thumbnail: Image | None = None


@dataclass(frozen=True, eq=False)
class CameraLooks:
    image_size: tuple[int, int]
    # By the sample's index.
    looks: Mapping[int, Look]

    def usable(self, mask: Path | InMemory | None) -> Bools | None:
        """A coarse grid, false where no image is ever lit, as outside a fisheye's circle, or where it is masked."""
        thumbnails = [look.thumbnail for look in self.looks.values() if look.thumbnail is not None]
        usable = np.ones(_THUMBNAIL[::-1], bool)
        if thumbnails:
            brightest = np.max(thumbnails, axis=0).astype(float)
            usable &= brightest > brightest.min() + _LIT_SHARE * np.ptp(brightest) if _has_dark_rim(brightest) else True
        if mask:
            painted = _thumbnail(read_image(mask))
            usable &= painted > painted.max() / 2
        return usable


def _thumbnail(image: Image) -> Image:
    # Averaging every pixel would be slow, and no better.
    thinned = cv2.resize(image, _THINNED, interpolation=cv2.INTER_NEAREST)
    small = cv2.resize(thinned, _THUMBNAIL, interpolation=cv2.INTER_AREA)
    return small if small.ndim == 2 else small[..., :3].max(axis=2)


def _has_dark_rim(brightest: Floats) -> bool:
    """A dark wall is lit, and only stays put. A lens's rim darkens all four corners."""
    return bool(brightest[:: len(brightest) - 1, :: brightest.shape[1] - 1].max() < _LIT_SHARE * brightest.max())


def read_tables(rig: Rig) -> dict[str, dict[str, BoardInImage]]:
    """The corners of each camera whose data is a corner table, by view."""
    tables = {}
    for name, spec in rig.cameras.items():
        if is_corner_table(spec.data):
            if len(rig.target) > 1:
                raise InputError(
                    f"{spec.data}: a corner table cannot say which board it saw. Keep one target in {rig.path}."
                )
            tables[name] = read_corner_table(spec.data, rig.target[0], table_image_size(rig, name))
    return tables


def table_image_size(rig: Rig, name: str) -> tuple[int, int]:
    spec = rig.cameras[name]
    if spec.image_size:
        return spec.image_size
    if isinstance(spec.intrinsics, IntrinsicsSpec) and spec.intrinsics.image_size:
        return spec.intrinsics.image_size
    if spec.intrinsics and not isinstance(spec.intrinsics, IntrinsicsSpec):
        return read_intrinsics(spec.intrinsics, name=name).image_size
    raise InputError(f"{rig.path}: '{name}' is a corner table, which needs `image_size: [width, height]`. Add it.")


def look_through(
    name: str, source: CameraSource, indices: Iterable[int], detector: Detector, greys: Memory[Image], rate: bool
) -> CameraLooks:
    """With ``rate``, each look gets its sharpness. An unreadable or odd-sized image is named and skipped.

    The images that show a board are offered to ``greys``, by the camera's name and the sample's index.
    """

    def look(index: int) -> Look:
        try:
            image = source.read(index)
        except InputError as error:
            return Look(problem=str(error))
        grey = one_channel(image)
        boards = detector.in_image(grey)
        if boards:
            greys.offer((name, index), grey, grey.nbytes)
        sharp = min(sharpness(image, seen) for seen in boards.values()) if rate and boards else 0
        return Look(boards, size=(image.shape[1], image.shape[0]), sharpness=sharp, thumbnail=_thumbnail(image))

    wanted = sorted(indices)
    looks = dict(zip(wanted, list(map_on_all_cores(look, wanted, f"Boards in {name}")), strict=True))
    sizes = Counter(look.size for look in looks.values() if look.size)
    if not sizes:
        raise InputError(f"No image of '{name}' can be read. {next((look.problem for look in looks.values()), '')}")
    usual = sizes.most_common(1)[0][0]
    samples = source.samples()
    for index, one in looks.items():
        if one.size not in (None, usual):
            where = samples[index].path or f"{source.spec.data}, frame {samples[index].name}"
            looks[index] = Look(
                problem=f"{where}: it is {_pixels(one.size)}, and the other images are {_pixels(usual)}."
            )
        if looks[index].size is None:
            warn(f"{looks[index].problem} Skipped.")
    if not any(look.boards for look in looks.values()):
        readable = [index for index, look in looks.items() if look.size]
        images = [source.read(index) for index in readable[:: len(readable) // _IMAGES_TO_DIAGNOSE + 1]]
        causes = " ".join(dict.fromkeys(diagnose_missing_board(images, spec) for spec in detector.specs))
        raise InputError(f"{source.spec.data}: the board was found in none of the images of '{name}'. {causes}")
    return CameraLooks(usual, looks)


def given_camera(rig: Rig, name: str, size: tuple[int, int], source: CameraSource | None) -> Camera | None:
    """The intrinsics from rig.yaml, or else from the recording unless a lens model is asked for."""
    spec = rig.cameras[name]
    if spec.image_size not in (None, size):
        raise InputError(
            f"{rig.path}: the images of '{name}' are {_pixels(size)}, not as its image_size says. Remove it."
        )
    where: object
    if spec.intrinsics is None:
        camera, where = source.intrinsics() if source and spec.model in ("auto", "windshield") else None, spec.data
    elif isinstance(given := spec.intrinsics, IntrinsicsSpec):
        where = rig.path
        try:
            numbers = given.fx, given.fy, given.cx, given.cy, given.distortion
            camera = make_camera(given.model, given.image_size or size, *numbers)
        except InputError as error:
            raise InputError(f"{rig.path}: sensors.{name}.intrinsics: {error}") from None
    else:
        camera, where = read_intrinsics(given, size, name), given
    if camera:
        require_size(camera, name, size, where, _size_is_stated(spec))
    return camera


def require_size(camera: Camera, name: str, size: tuple[int, int], where: object, stated: bool = True) -> None:
    cure = "Give the intrinsics of this image size, or leave them out to have them fitted."
    if camera.image_size != size:
        raise InputError(
            f"{where}: the intrinsics of '{name}' are for an image size of {_pixels(camera.image_size)}, and its "
            f"images are {_pixels(size)}. {cure}"
        )
    off = camera.cx / size[0] - 0.5, camera.cy / size[1] - 0.5
    both = off[0] * off[1] > 0 and min(map(abs, off)) > _OFF_CENTRE_BOTH
    if not stated and (both or max(map(abs, off)) > _OFF_CENTRE_ONE):
        raise InputError(
            f"{where}: the intrinsics of '{name}' seem to be for another image size: their centre is ({camera.cx:.0f}, "
            f"{camera.cy:.0f}), and its images are {_pixels(size)}. {cure} If they are right, confirm it with "
            f"`image_size: [{size[0]}, {size[1]}]`."
        )


def _size_is_stated(spec: CameraSpec) -> bool:
    return isinstance(spec.intrinsics, InMemory) or bool(
        spec.image_size or getattr(spec.intrinsics, "image_size", None)
    )


def _pixels(size: tuple[int, int] | None) -> str:
    return "x".join(map(str, size or ()))
