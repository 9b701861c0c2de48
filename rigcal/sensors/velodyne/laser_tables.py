"""A sensor's own table of laser angles and offsets: ROS's YAML, VeloView's XML, or the one an HDL-64E sends."""

import math
import struct
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rigcal.errors import InputError, warn
from rigcal.files.limits import MAX_YAML_BYTES
from rigcal.files.text import read_text
from rigcal.files.yaml_files import dump_yaml, parse_yaml
from rigcal.sensors.velodyne.packets import Model

# ROS's key: VeloView's tag, and what turns its degrees and centimetres into radians and metres.
_KEYS = {
    "rot_correction": ("rotCorrection_", math.pi / 180),
    "vert_correction": ("vertCorrection_", math.pi / 180),
    "dist_correction": ("distCorrection_", 0.01),
    "dist_correction_x": ("distCorrectionX_", 0.01),
    "dist_correction_y": ("distCorrectionY_", 0.01),
    "vert_offset_correction": ("vertOffsetCorrection_", 0.01),
    "horiz_offset_correction": ("horizOffsetCorrection_", 0.01),
    "focal_distance": ("focalDistance_", 0.01),
    "focal_slope": ("focalSlope_", 1),
}
_TYPICAL_HDL64 = {"HDL-64E S2": "HDL-64E_S2.1-sztaki.yml", "HDL-64E S3": "HDL-64E_S3-VeloView.yml"}


def read_laser_table(path: Path, model: Model) -> str:
    """The table as the YAML text that velodyne-decoder takes."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        table = _from_xml(text, model) if text.lstrip().startswith("<") else parse_yaml(text, path)
        lasers = sorted(map(_checked_laser, table["lasers"]), key=lambda laser: laser["laser_id"])
        resolution = float(table.get("distance_resolution", 0.004 if model.name in ("VLP-32C", "VLS-128") else 0.002))
        if not 0 < resolution < 0.1:
            raise ValueError(f"a distance resolution of {resolution} m")
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, SyntaxError) as error:
        raise InputError(f"{path}: not a laser table ({error}). Give ROS's YAML or VeloView's XML.") from None
    if [laser["laser_id"] for laser in lasers] != list(range(model.lasers)):
        raise InputError(
            f"{path}: lists {len(lasers)} lasers, and the {model.name} has {model.lasers}, numbered from 0. "
            "Give this sensor's table."
        )
    return dump_yaml({"distance_resolution": resolution, "num_lasers": model.lasers, "lasers": lasers})


def hdl64_table(packets: Iterable[bytes], model: Model, where: object) -> str:
    """Each HDL-64E differs, and spells out its table over some four thousand packets."""
    from velodyne_decoder import get_bundled_calibration, hdl64e

    try:
        with warnings.catch_warnings(action="ignore"):
            table = hdl64e.status_info_to_calib_dict(hdl64e.read_status_info(packets))
        if [laser["laser_id"] for laser in table["lasers"]] == list(range(model.lasers)):
            return dump_yaml({key: value for key, value in table.items() if key != "status"})
    except (ValueError, KeyError, struct.error):
        pass
    warn(
        f"{where}: the HDL-64E's own laser table is not in the recording, so a typical one is used, and points may be "
        "off by decimetres. Give the sensor's db.xml as 'options: {laser_table: ...}'."
    )
    return str(get_bundled_calibration(_TYPICAL_HDL64[model.name]).to_string())


def _from_xml(text: str, model: Model) -> dict[str, Any]:
    from defusedxml import ElementTree

    root = ElementTree.fromstring(text.strip())
    lasers = [
        {"laser_id": laser.findtext("id_")}
        | {key: float(laser.findtext(tag) or 0) * scale for key, (tag, scale) in _KEYS.items()}
        for laser in root.iterfind(".//points_/item/px")
    ]
    # The file lists 64 lasers at least, and switches off those that the sensor lacks.
    if not any(item.text == "1" for item in root.findall(".//enabled_/item")[model.lasers :]):
        lasers = lasers[: model.lasers]
    return {"lasers": lasers, "distance_resolution": 0.01 * float(root.findtext(".//distLSB_") or 0.2)}


def _checked_laser(given: dict[str, Any]) -> dict[str, Any]:
    laser = {key: float(given[key]) for key in _KEYS if key in given or key == "vert_correction"}
    if not all(map(math.isfinite, laser.values())) or abs(laser["vert_correction"]) > math.pi / 2:
        raise ValueError("its angles must be finite, and in YAML radians")
    extras: dict[str, Any] = {
        key: given[key] for key in ("min_intensity", "max_intensity", "two_pt_correction_available") if key in given
    }
    return {"laser_id": int(given["laser_id"]), "rot_correction": 0.0, **laser, **extras}
