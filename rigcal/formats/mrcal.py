"""mrcal's .cameramodel, with a pinhole or OpenCV lens. Import only."""

import re

from rigcal.errors import InputError
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.source import ImportedFile, find, numbers, numbers_at
from rigcal.geometry.transform import Transform
from rigcal.models.optics.models import make_camera

REFERENCE = "reference"
_COEFFICIENTS = {"LENSMODEL_PINHOLE": 0} | {f"LENSMODEL_OPENCV{count}": count for count in (4, 5, 8, 12)}


def read(source: ImportedFile) -> Fragment | None:
    # The file is a Python literal. Its few flat lists are picked out, so that none of it is evaluated.
    text = re.sub(r"(?m)^[ \t]*#.*", "", source.text)
    model = re.search(r"""['"]lens_?model['"]\s*:\s*['"]([^'"\n]*)""", text)
    if model is None:
        return None
    if model[1] not in _COEFFICIENTS:
        raise InputError(
            f"rigcal lacks mrcal's {model[1]} model. Convert it to LENSMODEL_OPENCV8 with mrcal-convert-lensmodel."
        )
    lists = re.findall(r"""['"](\w+)['"]\s*:\s*[\[(]([^\[\]()]*)[\])]""", text)
    fields = {key: cells.replace(",", " ") for key, cells in lists}
    fx, fy, cx, cy, *distortion = numbers_at(fields, "intrinsics", 4 + _COEFFICIENTS[model[1]])
    camera = make_camera("standard", numbers_at(fields, "imagersize", 2), fx, fy, cx, cy, distortion)
    pose = numbers(find(fields, "rt_cam_ref", "extrinsics") or [0] * 6, "extrinsics", 6)
    camera_from_reference, name = Transform.from_rotation_vector(pose[:3], pose[3:]), source.path.stem
    return Fragment([Link(REFERENCE, name, camera_from_reference.inverse(), reversible=True)], {name: camera})
