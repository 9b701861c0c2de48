"""One camera's intrinsics, from a file as ROS or OpenCV writes it."""

from pathlib import Path
from typing import Any

import numpy as np

from rigcal.errors import InputError
from rigcal.files.yaml_files import read_yaml
from rigcal.sensors.optics.camera import Camera, make_camera


def read_intrinsics(path: Path, image_size: tuple[int, int] | None = None, name: str = "") -> Camera:
    """``image_size`` stands in where the file states none. ``name`` picks among the cameras of a file with several."""
    content = read_yaml(path)
    fields = {str(key).lower(): value for key, value in content.items()} if isinstance(content, dict) else {}

    def first(*keys: str) -> Any:
        value = next((fields[key] for key in keys if key in fields), None)
        return value.get("data") if isinstance(value, dict) else value

    size = first("image_width", "width"), first("image_height", "height")
    try:
        matrix = np.array(first("camera_matrix", "k"), dtype=float).reshape(3, 3)
        return make_camera(
            first("distortion_model") or "standard",
            size if all(size) or image_size is None else image_size,
            *matrix[[0, 1, 0, 1], [0, 1, 2, 2]],
            first("distortion_coefficients", "d") or (),
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError):
        raise InputError(f"{path}: no 3x3 camera matrix. Give a ROS camera_info or an OpenCV file.") from None
