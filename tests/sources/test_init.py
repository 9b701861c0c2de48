import re

import cv2
import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.files.tables import write_csv
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.geometry.transform import BODY_FROM_OPTICAL
from rigcal.models.scan import Scan
from rigcal.recording.recording import open_recording
from rigcal.simulation.recording_bags import Message, image_message, velodyne_message, write_bag
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import SimulatedVelodyne
from rigcal.workflows.init import init
from tests.sources.helpers import MIDNIGHT, capture, room

PICTURE = np.zeros((24, 32), np.uint8)
CONTENTS = {".png": cv2.imencode(".png", PICTURE)[1].tobytes(), ".pcd": encode_pcd(Scan(np.eye(3)))}


def fill(folder, *patterns):
    for path in (folder / pattern.format(number) for pattern in patterns for number in (1, 2, 10)):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(CONTENTS.get(path.suffix.lower(), b"junk"))


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        (["pcd/pose{}_full.pcd", "images/pose{}.PNG", "logo.png", "images/Thumbs.db", "notes.txt"], "lidar camera"),
        (["left{}.png", "left_ir{}.png", "right{}.png", "{}.pcd"], "lidar left left_ir right"),
        (["cam0_{:04d}.png", "cam1_{:04d}.png"], "cam0 cam1"),
        (["scene{}/top.pcd", "scene{}/front.png"], "top front"),
        (["view{0}/left_{0}.png", "view{0}/top_{0}.pcd"], "lidar camera"),
        (["{}/top.pcd", "{}/side.pcd"], "side top"),
        (["a: #b [é]/{}.png"], "a_b_é"),
    ],
)
def test_folders_give_a_rig_whose_files_pair(tmp_path, patterns, names):
    fill(tmp_path / "data", *patterns)
    recording = open_recording(read_rig(init(tmp_path / "data", tmp_path).rig))
    assert list(recording.samples) == names.split()
    assert [len(group.members) for group in recording.groups] == [len(recording.samples)] * 3


def test_a_capture_with_images_and_their_timestamps(tmp_path):
    capture(tmp_path / "drive.pcap", start=MIDNIGHT)
    fill(tmp_path, "left/{}.png", "right/{}.png")
    for side in ("left", "right"):
        rows = [(f"{number}.png", MIDNIGHT + at / 10) for at, number in enumerate((1, 2, 10))]
        write_csv(tmp_path / f"{side}_times.csv", ("file", "host_time"), rows)
    rig = read_rig(init(tmp_path, tmp_path).rig)
    assert [spec.timestamps.name for spec in rig.cameras.values()] == ["left_times.csv", "right_times.csv"]
    assert open_recording(rig).groups[0].members == {"lidar": 0, "left": 0, "right": 0}


def test_a_bag_gives_a_rig_that_takes_a_board(tmp_path, cli):
    link = {"translation": {"x": 0.5}, "rotation": {"w": 1.0}}
    links = [{"header": {"frame_id": "velodyne"}, "child_frame_id": "camera", "transform": link}]
    messages = [Message("/tf_static", "tf2_msgs/TFMessage", MIDNIGHT, {"transforms": links})]
    for turn in SimulatedVelodyne(epoch=MIDNIGHT).turns(MIDNIGHT, 0.2, room):
        topics = ("/front/image_raw", "/front/image_raw/compressed", "/front/depth/image")
        messages += [image_message(topic, turn[0].utc, PICTURE) for topic in topics]
        messages.append(velodyne_message("/velodyne_packets", turn, HostClock(), np.random.default_rng(0)))
    messages.append(Message("/imu/data", "sensor_msgs/Imu", MIDNIGHT, {}))
    write_bag(tmp_path / "a.bag", [*messages, Message("/gps/fix", "sensor_msgs/NavSatFix", MIDNIGHT, {})])
    done = cli("init", tmp_path / "a.bag", "-o", tmp_path)
    assert done.exit_code == 0
    assert re.search("Passed over .*/front/depth/image: .*derived", done.output)
    path = tmp_path / "rig.yaml"
    path.write_text(re.sub(r"(?m)^#(?=target|  )", "", path.read_text()))
    rig = read_rig(path)
    assert rig.target[0].inner_corners == (7, 5)
    assert {name: spec.topic for name, spec in rig.sensors.items()} == {
        "velodyne": "/velodyne_packets",
        "front": "/front/image_raw",
        "imu": "/imu/data",
        "gps": "/gps/fix",
    }
    assert [spec.type for spec in rig.motion_sensors.values()] == ["imu", "gnss"]
    assert np.allclose(rig.cameras["front"].guess.transform.rotation, BODY_FROM_OPTICAL.rotation)
    assert rig.cameras["front"].guess.translation == (0.5, 0, 0)
    assert len(open_recording(rig).groups) == 2


def test_kitti_360_keeps_its_times_beside_data_rect(tmp_path):
    fill(tmp_path / "drive", "image_00/data_rect/{:010d}.png", "velodyne_points/data/{:010d}.pcd")
    for sensor in ("image_00", "velodyne_points"):
        times = "".join(f"2024-01-01 00:00:{second:02d}.000000000\n" for second in range(30))
        (tmp_path / "drive" / sensor / "timestamps.txt").write_text(times)
    result = init(tmp_path / "drive", tmp_path)
    assert not result.passed_over
    assert set(open_recording(read_rig(result.rig)).times["cam0"] - MIDNIGHT) <= set(range(30))


def test_a_rig_is_not_written_over_and_an_empty_folder_is_an_error(tmp_path, cli):
    assert cli("init", tmp_path, "-o", tmp_path).exit_code == 2
    fill(tmp_path, "{}.png")
    (tmp_path / "rig.yaml").write_text("mine")
    assert cli("init", tmp_path, "-o", tmp_path).exit_code == 2
    assert (tmp_path / "rig.yaml").read_text() == "mine"
    assert cli("init", tmp_path, "-o", tmp_path, "--force").exit_code == 0


def test_a_real_folder_with_its_intrinsics(data, tmp_path):
    rig = read_rig(init(data / "acfr-vlp16", tmp_path).rig)
    assert rig.cameras["camera"].intrinsics.name == "camera_info.yaml"
    assert len(open_recording(rig).groups) == 20
