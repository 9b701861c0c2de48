"""Draws docs/map.jpg: a simulated town's plain map, beside the one that ``colorize`` makes by default."""

import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.map_truth import mapped_town
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.report.demo_picture import map_picture
from rigcal.simulation.folder import write_image

_SIZE = (900, 620)
_VEHICLE_FROM_VIEWER = Transform.from_rpy(np.radians([0, 21, -6]), (3, 0.5, 7.5)) @ BODY_FROM_OPTICAL
_MAPS = {"--keep-moving --raw-colours": {"keep_moving": True, "raw_colours": True}, "the default": {}}


def draw(folder: Path, path: Path) -> None:
    town, panels = mapped_town(folder, 100, beams=64), []
    viewer = town.town.drive.world_from_vehicle(town.town.drive.start_time) @ _VEHICLE_FROM_VIEWER
    for number, (label, options) in enumerate(_MAPS.items()):
        points, rgb, _ = town.map(f"map-{number}", **options)
        panel = map_picture(viewer.inverse().apply(points), rgb, _SIZE, dot_radius=0.07)
        panel = cv2.copyMakeBorder(panel, 0, 44, 3, 3, cv2.BORDER_CONSTANT, value=(255, 255, 255))
        cv2.putText(panel, label, (8, _SIZE[1] + 30), cv2.FONT_HERSHEY_SIMPLEX, 0.8, (40, 40, 40), 1, cv2.LINE_AA)
        panels.append(panel)
    write_image(path, np.hstack(panels))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw(Path(scratch), Path("docs/map.jpg"))
