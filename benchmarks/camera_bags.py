"""`calibrate` on a camera's bag: memory against length."""

import os
import tempfile
from itertools import cycle, islice
from pathlib import Path

import cv2
import numpy as np

from benchmarks.measure import run_python
from benchmarks.photographs import Shot
from benchmarks.prints import photograph
from rigcal.simulation.recording_bags import stamped, write_bag

START = 1_718_000_000
RIG = """\
target: {type: chessboard, inner_corners: [9, 6], square: 0.06}
sensors:
  camera: {type: camera, data: camera.bag}
"""
CALIBRATE = "import rigcal, sys\nrigcal.calibrate(sys.argv[1], sys.argv[2])"


def waved_board(count: int) -> list[np.ndarray]:
    """JPEGs of a board that goes once round a loop."""
    shots = (
        Shot(
            (0.45 * np.sin(3 * phase), 0.45 * np.cos(2 * phase), 0.2 * np.sin(phase)),
            (0.2 * np.cos(phase), 0.14 * np.sin(phase), 1.15 + 0.1 * np.sin(4 * phase)),
        )
        for phase in np.linspace(0, 2 * np.pi, count, endpoint=False)
    )
    return [cv2.imencode(".jpg", photograph("chessboard", shot))[1].ravel() for shot in shots]


def write_camera_rig(folder: Path, pictures: list[np.ndarray], frames: int) -> Path:
    """Ten frames a second."""
    folder.mkdir(exist_ok=True)
    messages = (
        stamped("/camera/image/compressed", "sensor_msgs/CompressedImage", START + at / 10, format="jpeg", data=picture)
        for at, picture in enumerate(islice(cycle(pictures), frames))
    )
    write_bag(folder / "camera.bag", messages)
    (folder / "rig.yaml").write_text(RIG)
    return folder / "rig.yaml"


def main() -> None:
    pictures = waved_board(150)
    with tempfile.TemporaryDirectory() as scratch:
        peaks = []
        for frames in (150, 1500):
            folder = Path(scratch, str(frames))
            os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
            seconds, peak = run_python(["-c", CALIBRATE, write_camera_rig(folder, pictures, frames), folder / "out"])
            print(f"calibrate on a bag of {frames} frames: {seconds:.0f} s, {peak:.0f} MB")
            peaks.append(peak)
        print(f"peak memory at ten times the length: {peaks[1] / peaks[0]:.2f}x")


if __name__ == "__main__":
    main()
