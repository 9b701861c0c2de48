"""The files of a folder that no sensor uses."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from rigcal.recording.discovery.found import PassedOver
from rigcal.recording.discovery.kitti import is_side_file

_NOTES = re.compile(r".*\.(md|rst|pdf|html|bak)|(readme|licen[cs]e|notes)(\.txt)?|thumbs\.db|desktop\.ini|rig\.yaml")
_REASONS = {
    (".lvx", ".lvx2"): "Livox's own format. Convert it to a bag with Livox's ROS driver",
    (".osf",): "Ouster's own format. Convert it with: ouster-cli source FILE save scan.pcd",
    (".e57", ".ptx", ".npy", ".npz", ".mat"): "not read. If these are scans, save them as PCD, PLY or LAS",
    (".svo", ".svo2"): "Stereolabs' own format. Export the images with the ZED SDK",
    (".heic", ".dng", ".cr2", ".nef", ".arw", ".raw", ".exr", ".gif"): "not read. Save the images as PNG",
    (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".zst"): "an archive. Unpack it",
    (".yaml", ".yml", ".json", ".xml", ".ini"): "not taken as any camera's intrinsics",
    (".txt", ".csv"): "not taken as scans, poses or a sensor's timestamps",
}


def leftovers(files: Sequence[Path], accounted_for: Collection[Path]) -> list[PassedOver]:
    """One entry for each folder and suffix. Notes and licences are not worth a line."""
    groups: dict[tuple[Path, str], list[Path]] = {}
    for file in files:
        if file not in accounted_for and not _NOTES.fullmatch(file.name.lower()):
            groups.setdefault((file.parent, file.suffix.lower()), []).append(file)
    entries = []
    for (_, suffix), group in groups.items():
        reason = next((text for suffixes, text in _REASONS.items() if suffix in suffixes), "no format that is read")
        if not is_side_file(group[0]):
            entries.append(PassedOver.of(group, reason))
    return entries
