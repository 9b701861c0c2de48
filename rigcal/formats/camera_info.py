"""ROS's camera_info: the YAML and INI of camera_calibration_parsers, and the message's own fields as YAML."""

import re
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError, warn
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.cameras import camera_from_matrix, stated_size
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import Files, identifiers
from rigcal.formats.exchange.pairs import stereo_pairs
from rigcal.formats.exchange.source import ImportedFile, find, name_from, named_numbers, numbers
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import LENS_MODELS, model_name

MODEL_NAMES = {"standard": "plumb_bob", "rational": "rational_polynomial", "fisheye": "equidistant"}
LENSES = tuple(MODEL_NAMES)
# OpenCV's samples and the many tools built on them use these names for the same things.
_MATRIX_KEYS = ("camera_matrix", "K", "M", "mtx", "camera_mat", "intrinsic_matrix", "intrinsic", "intrinsics")
_DISTORTION_KEYS = (
    *("distortion_coefficients", "D", "distortion", "dist", "dist_coeffs", "dist_coeff", "dist_coefs"),
    *("distortion_coeffs", "distortion_coefficient", "dist_coefficients"),
)
_RECTIFIED = "_rect"
_MONOCULAR = "monocular"
_PAIR_HEADER = "# One of a stereo pair. The projection matrix is for points in the frame that frame_id names.\n"
_INI_KEY = re.compile(r"^\s*(width|height|camera matrix|distortion|rectification|projection)\b", re.I | re.M)


def holds_camera(fields: Any) -> bool:
    return find(fields, *_MATRIX_KEYS, "fx") is not None


def from_fields(source: ImportedFile, fields: Any, name: str | None = None) -> Fragment:
    """One camera. OpenCV's files differ from ROS's only in the names of keys, so both come here."""
    stated = find(find(fields, "header"), "frame_id") or find(fields, "camera_name", "frame_id")
    name = name or name_from(stated or source.path.stem.removesuffix("_intrinsics"))
    model = lens_model(fields)
    camera = camera_from_matrix(source, _matrix(fields), stated_size(fields), model, _distortion(source, fields, model))
    rotation = find(fields, "rectification_matrix", "rectification", "R")
    projection = find(fields, "projection_matrix", "projection", "P")
    if rotation is None or projection is None:
        return Fragment(cameras={name: camera})
    matrices = numbers(rotation, "R", 9).reshape(3, 3), numbers(projection, "P", 12).reshape(3, 4)
    return Fragment(cameras={name: camera}, rectifications={name: matrices})


def _matrix(fields: Any) -> Floats:
    if (given := find(fields, *_MATRIX_KEYS)) is not None:
        return numbers(given, "the camera matrix", 9)
    fx, fy, cx, cy = named_numbers(fields, "fx", "fy", "cx", "cy")
    return np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1])


def _distortion(source: ImportedFile, fields: Any, model: str) -> Floats:
    if (given := find(fields, *_DISTORTION_KEYS)) is not None:
        return numbers(given, "the distortion")
    by_name = [find(fields, name) for name in LENS_MODELS[model_name(model)].coefficient_names]
    if all(value is None for value in by_name):
        warn(f"{source.path} has no 'distortion_coefficients'. The lens is taken to have no distortion.")
    return numbers([value or 0 for value in by_name], "the distortion")


def lens_model(fields: Any, key: str = "distortion_model") -> str:
    model = str(find(fields, key, "dist_model", "camera_model", "model") or "standard")
    if find(fields, "xi") is not None or model.lower() in ("omni", "mei"):
        raise InputError("rigcal lacks the unified lens model (omni, or Mei). Let `rigcal calibrate` fit this camera.")
    return "fisheye" if str(find(fields, "fisheye_model", "fisheye")).lower() in ("1", "true") else model


def read_ini(source: ImportedFile) -> Fragment | None:
    """A stereo calibration's ost.txt holds two cameras, each after its own [image]."""
    parts = re.split(r"(?im)^\s*\[image\]", re.sub("(?m)^[ \t]*[#;].*", "", source.text))[1:]
    if not parts:
        return None
    fragment = Fragment()
    for part in parts:
        section = re.search(r"(?im)^\s*\[(?!externals\])(.+)\]", part)
        pieces = _INI_KEY.split(
            re.split(r"(?im)^\s*\[externals\]", re.sub(r"(?im)^\s*\[(?!externals\]).*", "", part))[0]
        )
        fields = dict(zip(pieces[1::2], pieces[2::2], strict=True))
        if section is None or not holds_camera(fields) or find(fields, "distortion") is None:
            raise InputError("a camera's section, matrix or distortion is missing. Check that the file is whole.")
        numbers(find(fields, "distortion"), "distortion", 4, 5, 8)
        one = from_fields(source, fields | {"camera_name": section[1]})
        fragment.cameras.update(one.cameras)
        fragment.rectifications.update(one.rectifications)
    return fragment


def stereo_links(fragments: Sequence[Fragment]) -> list[Link]:
    """The two cameras of a pair share their rectified axes and focal length, and the second's P holds the baseline."""
    matrices = {name: pair for fragment in fragments for name, pair in fragment.rectifications.items()}
    links = []
    for (first, (first_rotation, first_p)), (second, (second_rotation, second_p)) in permutations(matrices.items(), 2):
        alike = second_p[0, 0] > 0 and np.allclose(first_p.diagonal(), second_p.diagonal(), rtol=1e-9)
        if alike and np.isclose(first_p[1, 2], second_p[1, 2]) and second_p[:, 3].any() and not first_p[:, 3].any():
            rectified_from_second = Transform.from_parts(second_rotation, -second_p[:, 3] / second_p[0, 0])
            links.append(
                Link(first, second, Transform.from_parts(first_rotation).inverse() @ rectified_from_second, True)
            )
    seconds = [link.child for link in links]
    return [link for link in links if seconds.count(link.child) == 1]


def write(calibration: Calibration, folder: str = "", suffix: str = "") -> Files:
    """Each camera alone: R is the identity, so K and P both hold in the camera's own frame."""
    stems = identifiers(calibration.cameras)
    return {
        f"{folder}{stems[name]}{suffix}.yaml": dump_yaml(
            _describe(name, camera, np.eye(3), camera.matrix @ np.eye(3, 4))
        )
        for name, camera in calibration.cameras.items()
    }


def write_with_pairs(calibration: Calibration) -> tuple[FrameTree, Files]:
    """Stereo pairs get their R and P, and the tree gets the frames in which those P hold.

    image_geometry applies P to a point in the frame of the message's header, and never R. Both P of a pair are for the
    first camera's rectified frame, as the second one's holds the baseline.
    """
    tree, files, stems = calibration.tree, write(calibration), identifiers(calibration.cameras)
    for names, pair in stereo_pairs(calibration).items():
        tree, frame = _with_rectified_frame(tree, names[0], pair.rectified_from_camera[0].inverse())
        for name, rotation, projection in zip(names, pair.rectified_from_camera, pair.projections, strict=True):
            file = f"{stems[name]}.yaml"
            fields = _describe(name, calibration.cameras[name], rotation.rotation, projection) | {"frame_id": frame}
            files[f"{_MONOCULAR}/{file}"] = files[file]
            files[file] = _PAIR_HEADER + dump_yaml(fields)
        warn(
            f"'{names[0]}' and '{names[1]}' are a stereo pair: have the drivers of both stamp their images with the "
            f"frame '{frame}'. To keep each camera's own frame, use the camera_info in {_MONOCULAR}/."
        )
    return tree, files


def _with_rectified_frame(tree: FrameTree, camera: str, camera_from_rectified: Transform) -> tuple[FrameTree, str]:
    """A frame that came from an earlier export is brought up to date. Any other of that name is left alone."""
    frame = camera + _RECTIFIED
    while frame in tree.frames and (frame not in tree.children(camera) or tree.children(frame)):
        frame += _RECTIFIED
    return FrameTree(tree.root, {**tree.joints, frame: Joint(camera, camera_from_rectified)}), frame


def _describe(name: str, camera: Camera, rotation: Floats, projection: Floats) -> dict[str, Any]:
    def table(matrix: Floats) -> dict[str, Any]:
        return {"rows": len(matrix), "cols": matrix.shape[1], "data": matrix.ravel() + 0.0}

    return {
        "image_width": camera.image_size[0],
        "image_height": camera.image_size[1],
        "camera_name": name,
        "camera_matrix": table(camera.matrix),
        "distortion_model": MODEL_NAMES[camera.model],
        "distortion_coefficients": table(camera.distortion[None]),
        "rectification_matrix": table(rotation),
        "projection_matrix": table(projection),
    }
