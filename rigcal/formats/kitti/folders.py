"""Where KITTI's folders keep their calibration."""

from pathlib import Path

from rigcal.files.listing import list_files
from rigcal.formats.kitti import CAM_TO_CAM


def calibration_files(drive: Path) -> list[Path]:
    """The one file that describes a drive's cameras, or none."""
    if any(drive.glob("image_0[0-3]")):
        # The raw data has one calibration a day, above that day's drives.
        paths = drive / CAM_TO_CAM, drive.resolve().parent / CAM_TO_CAM
        return [path for path in paths if path.is_file()][:1]
    if not any(drive.glob("image_[0-3lr]")) and not (drive / "velodyne").is_dir():
        return []
    # The odometry benchmark has a file for each drive, and the object benchmark one for each frame.
    return list_files(drive / "calib.txt", [".txt"]) or list_files(drive / "calib", [".txt"])[:1]
