import csv
import json

import numpy as np
import pytest

from rigcal.files.tables import write_csv
from rigcal.files.timestamps import HEADINGS
from rigcal.formats.calibration import Calibration
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.scan import Scan
from rigcal.recording.recording import open_recording
from rigcal.simulation.recording_clocks import HostClock, TriggeredCamera
from tests.sources.helpers import MIDNIGHT, capture, nothing, write_rig

HOST = HostClock(offset=0.3, jitter=0.02)
START = MIDNIGHT - 4


def film(folder, start=START, duration=8):
    frames = TriggeredCamera(pulse_period=2, drift=80e-6, dropped_share=0.05).record(
        start, duration, HOST, np.random.default_rng(3)
    )
    names = [f"{index}.png" for index in range(len(frames.utc))]
    (folder / "images").mkdir()
    for name in names:
        (folder / "images" / name).touch()
    rows = sorted(zip(names, frames.host, frames.device * 1e9, frames.pps.astype(int), strict=True))
    write_csv(folder / "camera.csv", HEADINGS, rows)
    return frames, {"data": "images", "timestamps": "camera.csv"}


def looking(yaw_deg, **time_offsets):
    lidar_from_camera = Transform.from_rpy((0, 0, np.radians(yaw_deg))) @ BODY_FROM_OPTICAL
    return Calibration(FrameTree("lidar", {"camera": Joint("lidar", lidar_from_camera)}), time_offsets=time_offsets)


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """Across midnight, with the lock lost for four seconds."""
    folder = tmp_path_factory.mktemp("drive")
    outage = (MIDNIGHT - 2, MIDNIGHT + 2)
    capture(folder / "lidar.pcap", 8, start=START, host=HOST, ranges=nothing, drift=80e-6, outages=(outage,))
    frames, camera = film(folder)
    return write_rig(folder, lidar={"data": "lidar.pcap"}, camera=camera), frames


@pytest.mark.slow
def test_sync_writes_true_times_and_reports_the_lock(drive, cli, tmp_path):
    rig, frames = drive
    result = cli("sync", rig.path, "-o", tmp_path)
    assert result.exit_code == 0
    assert "lost at 2023-12-31 23:59:58" in result.output
    assert "regained at 2024-01-01 00:00:02" in result.output
    rows = list(csv.DictReader((tmp_path / "times.csv").read_text().splitlines()))
    camera, lidar = (
        np.array([float(row["utc"]) for row in rows if row["sensor"] == name]) for name in ("camera", "lidar")
    )
    assert np.abs(camera - frames.utc).max() < 1e-4
    packets = (lidar - START) / 1327.104e-6
    assert np.abs(packets - packets.round()).max() * 1327.104e-6 < 1e-4
    assert np.abs(lidar - START - np.arange(80) / 10).max() < 0.0015
    report = json.loads((tmp_path / "report.json").read_text())
    assert [run["state"] for run in report["sensors"]["lidar"]["lock"]] == ["locked", "absent", "locked"]
    assert report["sensors"]["camera"]["dropped"] == 160 - len(frames.utc)
    pairs = (tmp_path / "pairs.csv").read_text().splitlines()
    assert pairs[0] == "lidar,camera,utc"
    assert report["pairing"]["unpaired"]["camera"] == len(frames.utc) - len(pairs[1:])


@pytest.mark.parametrize(
    ("yaw_deg", "offset", "delay"), [(-10, 0, 0), (180, 0, 0.05), (20, 0, 0.1), (-3, 0, 0), (180, 0.05, 0)]
)
def test_a_scan_pairs_with_the_frame_in_which_the_beam_crossed(drive, yaw_deg, offset, delay):
    rig, frames = drive
    recording = open_recording(rig, looking(yaw_deg, camera=offset))
    delays = [frames.utc[group.members["camera"]] - START - group.members["lidar"] / 10 for group in recording.groups]
    assert len(delays) > 70
    assert delays == pytest.approx([delay] * len(delays), abs=1e-6)


@pytest.mark.parametrize("wander", [0, 0.13])
def test_the_crossing_is_read_from_the_points_of_cloud_files(tmp_path, wander):
    share = np.arange(360) / 360
    for index in range(8):
        angles = -2 * np.pi * (share + wander * index)
        scan = Scan(np.column_stack([np.cos(angles), np.sin(angles), 0 * share]), time=share / 10)
        (tmp_path / f"{START + index / 10:.3f}.pcd").write_bytes(encode_pcd(scan))
    recording = open_recording(write_rig(tmp_path, lidar={"data": "*.pcd"}, camera=film(tmp_path)[1]), looking(90))
    expected = (np.arange(8) + (0.75 - wander * np.arange(8)) % 1) / 10
    assert recording.crossings["lidar", "camera"] - START == pytest.approx(expected, abs=0.001)


def test_streams_that_do_not_overlap_exit_with_both_spans(drive, cli, tmp_path):
    lidar = {"data": str(drive[0].lidars["lidar"].data)}
    rig = write_rig(tmp_path, lidar=lidar, camera=film(tmp_path, START + 600)[1])
    result = cli("sync", rig.path, "-o", tmp_path / "out")
    assert result.exit_code == 2
    assert "lidar from 2023-12-31 23:59:56" in result.output
    assert "camera from 2024-01-01 00:09:56" in result.output


def test_a_few_kitti_frames_keep_the_timestamps_of_their_drive(data, tmp_path):
    folder = data / "kitti-unrect-straight"
    recording = open_recording(
        write_rig(tmp_path, left={"data": str(folder / "image_00")}, right={"data": str(folder / "image_01/data")})
    )
    assert recording.pairing.method == "time"
    assert [tuple(group.members.values()) for group in recording.groups] == [(index, index) for index in range(12)]
    assert recording.times["left"][0] == pytest.approx(1317045965.330084, abs=1e-5)
