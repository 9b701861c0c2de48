import cv2
import numpy as np
import pytest
from mcap.writer import CompressionType, Writer

from rigcal.config.sensors import CameraSpec, LidarSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.bags.message_types import type_store
from rigcal.sensors.bags.static_frames import read_static_frames, static_transform
from rigcal.sensors.plugins import open_camera, open_lidar
from rigcal.simulation.recording_bags import camera_info_message, image_message, stamped, velodyne_message, write_bag
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import SimulatedVelodyne
from rigcal.workflows.read_scans import read_scans
from tests.sources.helpers import MIDNIGHT, off_the_walls, room, survive_damage

PICTURE = np.random.default_rng(0).integers(256, size=(24, 32, 3), dtype=np.uint8)
MATRIX = np.array([[30.0, 0, 16], [0, 31, 12], [0, 0, 1]])
KINDS = [(name, compressed) for name in ("a.bag", "a.mcap", "a") for compressed in (False, True)]


def drive(duration):
    rng = np.random.default_rng(0)
    yield camera_info_message("/cam/camera_info", MIDNIGHT, (32, 24), MATRIX, [-0.1, 0, 0, 0, 0])
    for turn in SimulatedVelodyne(epoch=MIDNIGHT).turns(MIDNIGHT, duration, room):
        yield image_message("/cam/image_raw", turn[0].utc, PICTURE)
        yield velodyne_message("/velodyne_packets", turn, HostClock(), rng)


def cloud_message(time):
    """Big-endian, with padding after each point and each row."""
    points = np.zeros((2, 4), {"names": list("xyzt"), "formats": [">f4"] * 3 + [">u4"], "itemsize": 20})
    points["x"], points["t"] = np.arange(1, 9).reshape(2, 4), np.arange(8).reshape(2, 4) * 10**7
    fields = [
        {"name": name, "offset": 4 * at, "datatype": 7 - (name == "t"), "count": 1} for at, name in enumerate("xyzt")
    ]
    layout = {"height": 2, "width": 3, "point_step": 20, "row_step": 80, "is_bigendian": True, "fields": fields}
    return stamped("/points", "sensor_msgs/PointCloud2", time, data=np.frombuffer(points.tobytes(), np.uint8), **layout)


@pytest.mark.parametrize(("name", "compressed"), KINDS)
def test_every_container(tmp_path, name, compressed):
    write_bag(tmp_path / name, drive(0.2), compressed=compressed)
    scans = list(read_scans(tmp_path / name))
    assert [scan.time.min() - MIDNIGHT for scan in scans] == pytest.approx([0, 0.1009], abs=1e-4)
    assert off_the_walls(scans[1].points).max() < 0.002
    camera = open_camera(CameraSpec(data=tmp_path / name))
    assert np.array_equal(camera.read(1), PICTURE)
    assert np.array_equal(camera.intrinsics().matrix, MATRIX)
    assert camera.intrinsics().distortion[0] == -0.1


@pytest.mark.parametrize(("name", "compressed"), KINDS)
def test_damaged_bags(tmp_path, name, compressed):
    def read(path):
        camera = open_camera(CameraSpec(data=path))
        return (
            list(camera.stream()),
            camera.intrinsics(),
            list(read_scans(path, topic="/points")),
            list(read_scans(path, topic="/velodyne_packets")),
        )

    write_bag(tmp_path / name, [*drive(0.003), cloud_message(MIDNIGHT)], compressed=compressed)
    survive_damage(find_bag_files(tmp_path / name)[0], read)


@pytest.mark.parametrize("name", ["a.bag", "a.mcap", "a"])
def test_a_cut_off_bag_gives_what_it_has(tmp_path, name):
    write_bag(tmp_path / name, (image_message("/cam", MIDNIGHT + at, PICTURE) for at in range(100)))
    (path,) = find_bag_files(tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.warns(RigcalWarning, match="cut off"):
        images = [image for _, image in open_camera(CameraSpec(data=path)).stream()]
    assert 30 < len(images) < 60
    assert np.array_equal(images[-1], PICTURE)


def test_an_mcap_of_ros1_messages_in_many_lz4_chunks(tmp_path):
    store = type_store("ros1")
    write_bag(tmp_path / "a.bag", [image_message("/cam", MIDNIGHT, PICTURE)])
    content = store.serialize_ros1(open_bag(tmp_path / "a.bag").topics["/cam"].read(0), "sensor_msgs/msg/Image")
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file, chunk_size=4000, compression=CompressionType.LZ4)
        writer.start("ros1")
        channel = writer.register_channel("/cam", "ros1", writer.register_schema("sensor_msgs/Image", "ros1msg", b""))
        for second in range(9):
            writer.add_message(channel, (MIDNIGHT + second) * 10**9, bytes(content), 0)
        writer.finish()
    camera = open_camera(CameraSpec(data=tmp_path / "a.mcap"))
    assert np.array_equal(camera.read(7), PICTURE)
    # The stamps never change, so the times of logging stand in.
    assert [sample.host_time - MIDNIGHT for sample in camera.samples()] == list(range(9))


def test_point_cloud2(tmp_path):
    write_bag(tmp_path / "a", [cloud_message(MIDNIGHT)])
    (scan,) = read_scans(tmp_path / "a")
    assert scan.points[:, 0].tolist() == [1, 2, 3, 5, 6, 7]
    assert scan.time - MIDNIGHT == pytest.approx([0, 0.01, 0.02, 0.04, 0.05, 0.06], abs=1e-6)


@pytest.mark.parametrize("encoding", ["bayer_rggb8", "bayer_bggr8", "bayer_gbrg16", "bayer_grbg16", "rgb8", "rgba16"])
def test_colours_come_out_blue_green_red(tmp_path, encoding):
    levels = {"r": 200, "g": 100, "b": 30, "a": 255}
    letters = encoding.removeprefix("bayer_").rstrip("168")
    cell = np.array([levels[letter] for letter in letters], ">u2" if encoding.endswith("16") else "u1")
    pixels = np.tile(cell.reshape(2, 2), (4, 4)) if "bayer" in encoding else np.tile(cell, (8, 8))
    rows = np.pad(pixels.view(np.uint8), ((0, 0), (0, 3)))
    layout = {"height": 8, "width": 8, "step": rows.shape[1], "encoding": encoding, "is_bigendian": 1}
    write_bag(tmp_path / "a", [stamped("/cam", "sensor_msgs/Image", MIDNIGHT, data=rows.ravel(), **layout)])
    assert open_camera(CameraSpec(data=tmp_path / "a")).read(0)[4, 4].tolist() == [30, 100, 200]


def test_each_camera_gets_its_own_camera_info(tmp_path):
    messages = [
        image_message(f"/{side}/image_raw/compressed", MIDNIGHT, PICTURE) for side in ("left", "right", "rear", "top")
    ]
    messages.append(camera_info_message("/left/camera_info", MIDNIGHT, (32, 24), MATRIX, []))
    messages.append(camera_info_message("/rear/camera_info", MIDNIGHT, (32, 24), 0 * MATRIX, []))
    messages.append(camera_info_message("/top/camera_info", MIDNIGHT, (64, 48), MATRIX, []))
    write_bag(tmp_path / "a", messages)

    def intrinsics(side, **options):
        return open_camera(
            CameraSpec(data=tmp_path / "a", topic=f"{side}/image_raw/compressed", options=options)
        ).intrinsics()

    assert intrinsics("left").fy == intrinsics("right", camera_info="/left/camera_info").fy == 31
    assert intrinsics("right") is intrinsics("rear") is intrinsics("left", camera_info=False) is None
    with pytest.warns(RigcalWarning, match="64 x 48"):
        assert intrinsics("top") is None


def test_a_wrong_topic_lists_the_topics(tmp_path):
    write_bag(tmp_path / "a", drive(0.003))
    with pytest.raises(InputError, match=r"(?s)'/lidar'.*/cam/image_raw.*/velodyne_packets"):
        open_lidar(LidarSpec(data=tmp_path / "a", topic="/lidar"))


def test_real_ros1_bags(data):
    def image(bag, topic):
        return open_camera(CameraSpec(data=data / "bags-misc" / bag, topic=topic)).read(0)

    for topic in ("/spot/camera/hand_color/image", "/spot/camera/frontleft/image", "/spot/depth/frontleft/image"):
        raw, compressed = image("raw.bag", topic), image("compressed.bag", f"{topic}/compressed")
        assert (raw.shape, raw.dtype) == (compressed.shape, compressed.dtype)
        # JPEG loses the noise, so the two are compared without it.
        assert cv2.absdiff(cv2.blur(raw, (9, 9)), cv2.blur(compressed, (9, 9))).mean() < 1


def test_a_real_mcap(data):
    path = data / "bags-misc/test.mcap"
    assert [(scan.ring.max(), np.ptp(scan.time).round(1)) for scan in read_scans(path)] == [(63, 0.1)] * 2
    imu_from_lidar = static_transform(read_static_frames(open_bag(path)), "os1_imu", "os1_lidar")
    assert imu_from_lidar.apply([1, 0, 0]) == pytest.approx([-1.006253, 0.011775, 0.028535])
