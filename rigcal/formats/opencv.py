"""OpenCV's FileStorage. It has no set layout, so the keys are those of OpenCV's calibration samples."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import ArrayLike

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.limits import MAX_YAML_DEPTH
from rigcal.formats import camera_info
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.cameras import camera_from_matrix, stated_size
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import NOT_IN_XML, Files, identifiers, refuse_names, words, xml_quoted
from rigcal.formats.exchange.pairs import stereo_pairs
from rigcal.formats.exchange.source import ImportedFile, find, name_from, need, numbers, numbers_at
from rigcal.geometry.transform import Transform
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.models.optics.stereo import Rectification, essential_matrix, fundamental_matrix

LENSES = (*PERSPECTIVE_MODELS, "fisheye")
_SIDES = {"1": "left", "2": "right"}
_LONGEST_LIKELY_BASELINE = 2.5


def read(source: ImportedFile) -> Fragment | None:
    fields = _fields(source)
    if isinstance(find(fields, "transforms"), list):
        return Fragment([_link(entry) for entry in need(fields, "transforms") if entry])
    if _holds_lenses(fields) or _holds_pose(fields):
        return _read_stereo(source, fields)
    return camera_info.from_fields(source, fields) if camera_info.holds_camera(fields) else None


def _fields(source: ImportedFile) -> Any:
    if source.xml.tag:
        return _from_xml(source.xml) if source.xml.tag == "opencv_storage" else None
    return source.content


def _from_xml(element: Element, depth: int = 0) -> Any:
    if len(element) == 0 or depth > MAX_YAML_DEPTH:
        text = (element.text or "").strip()
        return text[1:-1] if text[:1] == text[-1:] == '"' else text
    if element[0].tag == "_":
        return [_from_xml(child, depth + 1) for child in element]
    return {child.tag: _from_xml(child, depth + 1) for child in element}


def _link(entry: Any) -> Link:
    pose = Transform(numbers_at(entry, "parent_from_child", 16).reshape(4, 4))
    return Link(name_from(need(entry, "parent")), name_from(need(entry, "child")), pose)


def _matrix_of(fields: Any, side: str) -> Any:
    return find(fields, f"M{side}", f"K{side}", f"camera_matrix_{side}", f"camera_matrix_{_SIDES[side]}")


def _holds_lenses(fields: Any) -> bool:
    # A single number under this key is the distortion coefficient k1.
    return isinstance(_matrix_of(fields, "1"), dict | list)


def _holds_pose(fields: Any) -> bool:
    return find(fields, "R") is not None and find(fields, "T") is not None and not camera_info.holds_camera(fields)


def _read_stereo(source: ImportedFile, fields: Any) -> Fragment:
    # OpenCV's sample splits a pair over intrinsics.yml and extrinsics.yml.
    sibling = source.path.with_name(source.path.name.replace("intrinsic", "extrinsic"))
    fragment, names = Fragment(), [name_from(find(fields, f"name{side}") or name) for side, name in _SIDES.items()]
    size: ArrayLike | None = stated_size(fields)
    for side, name in zip(_SIDES, names if _holds_lenses(fields) else (), strict=False):
        matrix = numbers(_matrix_of(fields, side) or need(fields, f"M{side}"), f"M{side}", 9)
        keys = f"D{side}", f"dist_coeffs_{side}", f"dist_coeffs_{_SIDES[side]}", f"distortion_coefficients_{side}"
        model = camera_info.lens_model(fields, f"distortion_model{side}")
        distortion = numbers(need(fields, *keys), keys[0])
        fragment.cameras[name] = camera_from_matrix(source, matrix, size, model, distortion)
        size = fragment.cameras[name].image_size
    if not _holds_pose(fields) and sibling != source.path and sibling.is_file():
        fields = _fields(source.other(sibling))
        if sibling not in source.companions:
            fragment.notes.append(f"The pose between the cameras is taken from {sibling}.")
    if _holds_pose(fields):
        rotation, translation = numbers_at(fields, "R", 9, 3), numbers_at(fields, "T", 3)
        rotation = Transform.from_rotation_vector(rotation).rotation if len(rotation) == 3 else rotation.reshape(3, 3)
        fragment.links.append(
            Link(names[0], names[1], Transform.from_parts(rotation, translation).inverse(), reversible=True)
        )
        if (baseline := np.linalg.norm(translation)) > _LONGEST_LIKELY_BASELINE:
            fragment.notes.append(f"T is read as metres, a baseline of {baseline:.3g} m. If it is not, scale it first.")
    return fragment


def write(calibration: Calibration) -> Files:
    tree = calibration.tree
    refuse_names(tree.frames, NOT_IN_XML, "OpenCV's files")
    if any(len(frame.encode()) > 600 for frame in tree.frames):
        raise InputError("A frame's name is too long for OpenCV's files. Use --rename OLD=NEW.")
    transforms = [
        {"parent": joint.parent, "child": child, "parent_from_child": joint.parent_from_child.matrix}
        for child, joint in tree.joints.items()
    ]
    documents: dict[str, dict[str, Any]] = {"frames": {"transforms": transforms}} if transforms else {}
    stems = identifiers(calibration.cameras, taken=["frames"])
    for name, camera in calibration.cameras.items():
        documents[stems[name]] = {
            "camera_name": name,
            "image_width": camera.image_size[0],
            "image_height": camera.image_size[1],
            "distortion_model": camera.model,
            "fisheye_model": int(camera.model == "fisheye"),
            "camera_matrix": camera.matrix,
            "distortion_coefficients": camera.distortion[:, None],
        }
    for (first, second), pair in stereo_pairs(calibration).items():
        described = _describe_pair(pair, calibration.transform(second, first))
        documents[f"stereo-{stems[first]}-{stems[second]}"] = {"name1": first, "name2": second} | described
    files: Files = {}
    for stem, document in documents.items():
        files[f"{stem}.yaml"] = "\n".join(["%YAML:1.0", "---", *_yaml_lines(document), ""])
        files[f"{stem}.xml"] = "\n".join(['<?xml version="1.0"?>', *_xml_lines("opencv_storage", document), ""])
    return files


def _describe_pair(pair: Rectification, second_from_first: Transform) -> dict[str, Any]:
    ideal = pair.ideal
    fields: dict[str, Any] = {"image_width": ideal.image_size[0], "image_height": ideal.image_size[1]}
    for side, camera, rectification, p in zip(
        _SIDES, pair.cameras, pair.rectified_from_camera, pair.projections, strict=True
    ):
        fields |= {f"distortion_model{side}": camera.model, f"M{side}": camera.matrix}
        fields |= {f"D{side}": camera.distortion[None], f"R{side}": rectification.rotation, f"P{side}": p}
    return fields | {
        "R": second_from_first.rotation,
        "T": second_from_first.translation[:, None],
        "E": essential_matrix(second_from_first),
        "F": fundamental_matrix(*pair.cameras, second_from_first),
        "Q": np.array([[1, 0, 0, -ideal.cx], [0, 1, 0, -ideal.cy], [0, 0, 0, ideal.fx], [0, 0, 1 / pair.baseline, 0]]),
    }


def _matrix_fields(matrix: Floats, data: str) -> dict[str, Any]:
    return {"rows": len(matrix), "cols": matrix.shape[1], "dt": "d", "data": data}


# cv2's own writer escapes text in ways that YAML readers refuse, and drops the quotes of some names.
def _yaml_lines(fields: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in fields.items():
        if isinstance(value, np.ndarray):
            yield f"{indent}{key}: !!opencv-matrix"
            parts = _matrix_fields(value, f"[ {', '.join(words(value))} ]")
            yield from (f"{indent}   {name}: {part}" for name, part in parts.items())
        elif isinstance(value, list):
            yield f"{indent}{key}:"
            for item in value:
                yield f"{indent}   -"
                yield from _yaml_lines(item, indent + 6 * " ")
        elif isinstance(value, str):
            yield indent + key + ': "' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        else:
            yield f"{indent}{key}: {value}"


def _xml_lines(tag: str, value: Any, indent: str = "") -> Iterator[str]:
    if isinstance(value, np.ndarray):
        yield f'{indent}<{tag} type_id="opencv-matrix">'
        parts = _matrix_fields(value, " ".join(words(value)))
        yield from (f"{indent}  <{name}>{part}</{name}>" for name, part in parts.items())
        yield f"{indent}</{tag}>"
    elif isinstance(value, dict | list):
        yield f"{indent}<{tag}>"
        for name, item in value.items() if isinstance(value, dict) else [("_", item) for item in value]:
            yield from _xml_lines(name, item, indent + "  ")
        yield f"{indent}</{tag}>"
    else:
        text = xml_quoted(value) if isinstance(value, str) else value
        yield f"{indent}<{tag}>{text}</{tag}>"
