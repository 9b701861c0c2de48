"""Tables that redraw each camera's images as an ideal pinhole's, with lens and glass taken out."""

from dataclasses import replace

from rigcal.formats import camera_info
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.names import Files, identifiers
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.remapping import remap_tables
from rigcal.sensors.cameras.images import encode_image


def with_pinholes(calibration: Calibration) -> tuple[Calibration, Files]:
    """The calibration of the redrawn images, whose frames are unchanged; and the tables, with their camera_info."""
    pinholes, files = {}, Files()
    for name, stem in identifiers(calibration.cameras).items():
        camera = calibration.cameras[name]
        pinholes[name] = make_camera("standard", camera.image_size, camera.fx, camera.fy, camera.cx, camera.cy)
        for axis, table in zip("xy", remap_tables(camera, pinholes[name]), strict=True):
            files[f"remap/{stem}_map_{axis}.tiff"] = encode_image(".tiff", table)
    ideal = replace(calibration, cameras=pinholes)
    return ideal, files | camera_info.write(ideal, folder="remap/")
