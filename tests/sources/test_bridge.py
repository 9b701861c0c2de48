"""Live ROS topics."""

import time
from contextlib import closing
from itertools import islice
from threading import Event

import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.errors import InputError, RigcalWarning
from rigcal.recording.recording import open_recording
from rigcal.sensors.bags.bag import open_bag
from rigcal.sensors.plugins import open_camera
from rigcal.simulation.recording_bags import camera_info_message, image_message, stamped, velodyne_message
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import SimulatedVelodyne
from rigcal.workflows.read_scans import read_scans
from rigcal.workflows.record import record
from tests.sources.bag_messages import cloud
from tests.sources.bridges import old_bridge, plain_server, sdk_bridge
from tests.sources.helpers import MIDNIGHT, off_the_walls, room, running, wait_until, write_rig

PICTURE = np.random.default_rng(0).integers(0, 255, (48, 64, 3), np.uint8)
POINTS = np.random.default_rng(0).uniform(1, 5, (50, 3))


def car(now):
    return [
        image_message("/left/image_raw", now, PICTURE),
        camera_info_message("/left/camera_info", now, (64, 48), np.array([50, 0, 32, 0, 51, 24, 0, 0, 1.0]), [0] * 5),
        image_message("/right/image_raw/compressed", now, PICTURE[::-1]),
        cloud("/points", now, POINTS),
        stamped("/imu", "sensor_msgs/Imu", now, linear_acceleration={"z": 9.8}),
        stamped("/fix", "sensor_msgs/NavSatFix", now, latitude=60.2, longitude=24.8),
        stamped("/odom", "nav_msgs/Odometry", now, pose={"pose": {"orientation": {"w": 1.0}}}),
    ]


def first(count, source):
    with closing(source.listen(Event())) as heard:
        return list(islice(heard, count))


@pytest.mark.parametrize("encoding", ["cdr", "ros1"])
def test_cameras_and_clouds_come_through_the_sdks_server(encoding, tmp_path):
    with sdk_bridge(car, encoding) as url:
        topics = {"left": "left/image_raw", "right": "/right/image_raw/compressed"}
        rig = write_rig(tmp_path, **{name: {"data": url, "topic": topic} for name, topic in topics.items()})
        left, right = map(open_camera, rig.cameras.values())
        sample, image = first(3, left)[-1]
        assert np.array_equal(image, PICTURE)
        assert abs(sample.host_time - time.time()) < 30
        assert np.array_equal(first(1, right)[0][1], PICTURE[::-1])
        assert (left.intrinsics().fy, right.intrinsics()) == (51, None)
        assert next(read_scans(url)).points == pytest.approx(POINTS)


def test_velodyne_packets_come_through_it():
    packets = [one for one in SimulatedVelodyne(epoch=MIDNIGHT).packets(MIDNIGHT, 0.1, room) if one.port == 2368]
    message = velodyne_message("/velodyne_packets", packets, HostClock(), np.random.default_rng(0))
    with sdk_bridge(lambda _: [message]) as url:
        scan = next(read_scans(url))
    assert len(scan) > 20_000
    assert off_the_walls(scan.points).max() < 0.002


def test_an_old_bridge_and_a_driver_that_restarts(tmp_path):
    with old_bridge(image_message("/image", 5.0, PICTURE)) as url:
        heard = first(6, open_camera(write_rig(tmp_path, front={"data": url}).cameras["front"]))
    assert [sample.device_time for sample, _ in heard] == [5] * 6
    assert np.array_equal(heard[-1][1], PICTURE)


@pytest.mark.parametrize("encoding", ["cdr", "ros1"])
def test_a_recording_keeps_every_kind_of_sensor(encoding, tmp_path):
    folder, stop = tmp_path / "out", Event()

    def has_enough():
        sizes = [file.stat().st_size for file in folder.glob("*.mcap")]
        return len(sizes) == 5 and min(sizes) > 6000

    with sdk_bridge(car, encoding) as url, running(lambda _: (wait_until(has_enough), stop.set())):
        motion = {kind: {"type": kind, "data": url} for kind in ("imu", "navigation", "gnss")}
        motion["navigation"]["topic"], motion["gnss"]["topic"] = "/odom", "/fix"
        rig = write_rig(tmp_path, lidar={"data": url}, left={"data": url, "topic": "/left/image_raw"}, **motion)
        result = record(rig.path, folder, stop=stop)
    saved = read_rig(result.rig)
    recording = open_recording(saved)
    assert np.array_equal(recording.image("left", 0), PICTURE)
    assert recording.cameras["left"].intrinsics().fy == 51
    assert recording.scan("lidar", 0).points == pytest.approx(POINTS)
    assert not any(result.lost.values())
    topics = {name: next(iter(open_bag(spec.data).topics.values())) for name, spec in saved.motion_sensors.items()}
    assert {name: len(messages) for name, messages in topics.items()}.items() <= result.samples.items()
    assert topics["imu"].read(0).linear_acceleration.z == 9.8
    assert topics["gnss"].read(0).latitude == 60.2
    assert topics["navigation"].read(0).pose.pose.orientation.w == 1


def test_a_wrong_topic_is_named_with_those_that_there_are(tmp_path):
    with sdk_bridge(car) as url:
        rig = write_rig(tmp_path, front={"data": url}, imu={"type": "imu", "data": "imu.csv"})
        with (
            pytest.warns(RigcalWarning, match="'imu' is not live"),
            pytest.raises(InputError, match=r"(?s)several topics hold Image.*/left/image_raw \(sensor_msgs/Image\)"),
        ):
            record(rig.path, tmp_path / "out")
        with pytest.raises(InputError, match="no topic '/pts' of type PointCloud2"):
            record(write_rig(tmp_path, lidar={"data": url, "topic": "/pts"}).path, tmp_path / "out", seconds=0.5)
    assert not list((tmp_path / "out").iterdir())
    with pytest.raises(InputError, match=r"^ws://127.0.0.1:\d+: no connection to foxglove_bridge") as raised:
        next(read_scans(url.replace("//", "//me:secret@")))
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize("text", ["hello", "[]", '{"op": "advertise", "channels": [{"id": "x"}]}'])
def test_a_server_of_another_kind(text):
    server = plain_server(lambda connection: (connection.send(text), connection.recv()))
    with server as url, pytest.raises(InputError, match="does not speak Foxglove's protocol"):
        next(read_scans(url))
