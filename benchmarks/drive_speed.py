"""`refine` on a KITTI drive beside KISS-ICP's odometry alone, and on that drive made ten times as long."""

import shutil
import tempfile
from pathlib import Path

import yaml

from benchmarks.measure import recordings, run_python

_KISS_ICP = """
import sys, laspy, numpy as np
from pathlib import Path
from kiss_icp.config import load_config
from kiss_icp.kiss_icp import KissICP
odometry = KissICP(load_config(None))
for file in sorted(Path(sys.argv[1]).iterdir()):
    points = np.ascontiguousarray(laspy.read(file).xyz)
    odometry.register_frame(points, 0.5 - np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi))
"""
_PERIOD = 0.1036
_CAMERA_DELAY = 0.0105


def repeated(drive, folder, times):
    """The drive again and again, with a pause of some seconds between the rounds."""
    content = yaml.safe_load((drive / "rig.yaml").read_text())
    del content["sensors"]["ins"]
    for name, delay in (("velodyne", 0), ("cam2", _CAMERA_DELAY)):
        files = sorted((drive / content["sensors"][name]["data"]).iterdir())
        (folder / name).mkdir()
        for lap in range(times):
            for index, file in enumerate(files):
                shutil.copy(file, folder / name / f"{1.7e9 + 10 * lap + _PERIOD * index + delay:.6f}{file.suffix}")
        content["sensors"][name]["data"] = name
    (folder / "rig.yaml").write_text(yaml.safe_dump(content))
    return folder / "rig.yaml"


def main():
    if (data := recordings()) is None:
        return
    drive = data / "drive-kitti-bend"
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)

        def refine(rig):
            return run_python(["-m", "rigcal", "refine", rig, drive / "published.yaml", "-o", folder / "out"])

        peer, _ = min(run_python(["-c", _KISS_ICP, drive / "velodyne_points" / "data"]) for _ in range(2))
        seconds, megabytes = min(refine(drive / "rig.yaml") for _ in range(2))
        print(f"refine: {seconds:.1f} s, {seconds / peer:.2f} times KISS-ICP's {peer:.1f} s; {megabytes:.0f} MB")
        longer, more = refine(repeated(drive, folder, 10))
        print(f"ten times as long: {longer / seconds:.2f} times the time; {more:.0f} MB")


if __name__ == "__main__":
    main()
