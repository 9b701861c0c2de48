"""What a bag says of its frames."""

import numpy as np
import pytest

from rigcal.errors import RigcalWarning
from rigcal.geometry.transform import Transform
from rigcal.recording.recording import open_recording
from rigcal.simulation.recording_bags import stamped, write_bag
from rigcal.workflows.route.origins import find_origins
from tests.sources.bag_messages import START, cloud, pose_fields, tf_static
from tests.sources.helpers import write_rig

BASE_FROM_LIDAR = Transform.from_rpy((0, 0.1, 1.5), (0.9, 0, 2))


def world_from_base(second):
    return Transform.from_rpy((0, 0, 0.3 * second), (5 * second, 1, 0))


def navigation(folder, *extra, **keys):
    messages = [cloud("/points", START, np.eye(3), "os_lidar"), *extra]
    for second in range(3):
        pose = dict(zip(("position", "orientation"), pose_fields(world_from_base(second)), strict=True))
        messages.append(
            stamped("/odom", "nav_msgs/Odometry", START + second, child_frame_id="base", pose={"pose": pose})
        )
    write_bag(folder / "a", messages)
    rig = write_rig(folder, lidar={"data": "a"}, ins={"type": "navigation", "data": "a", **keys})
    return open_recording(rig).navigation


@pytest.mark.parametrize(
    ("keys", "base_from_frame"),
    [({}, BASE_FROM_LIDAR), ({"frame": "lidar"}, BASE_FROM_LIDAR), ({"frame": "base"}, Transform())],
)
def test_odometry_is_carried_from_its_child_frame(tmp_path, keys, base_from_frame):
    trajectory = navigation(tmp_path, tf_static(("base", "os_lidar", BASE_FROM_LIDAR)), **keys)
    assert np.allclose(trajectory.at(START + 1).matrix, (world_from_base(1) @ base_from_frame).matrix)


def test_a_child_frame_that_nothing_links_is_named(tmp_path):
    with pytest.warns(RigcalWarning, match="those of 'base'"):
        assert np.allclose(navigation(tmp_path).at(START + 1).matrix, world_from_base(1).matrix)


@pytest.mark.parametrize(
    ("topic", "frame", "origins"),
    [
        ("/lidar/top/points", "base_link", {"lidar": (0.9, 0, 2)}),
        ("/lidar/rear/points", "base_link", {"lidar": (-1, 0, 0.5)}),
        ("/lidar/points", "base_link", {}),
        ("/lidar/top/points", "lidar_top", {}),
    ],
)
def test_a_cloud_in_the_vehicles_frame_gets_its_origin_from_tf_static(tmp_path, topic, frame, origins):
    links = tf_static(
        ("base_link", "lidar_top", BASE_FROM_LIDAR),
        ("base_link", "lidar_rear", Transform.from_rpy((0, 0, 3), (-1, 0, 0.5))),
        ("base_link", "camera_top", Transform.from_rpy((0, 0, 0), (2, 0, 1))),
    )
    write_bag(tmp_path / "a", [cloud(topic, START, 5 * np.eye(3), frame), links])
    assert find_origins(write_rig(tmp_path, lidar={"data": "a"})) == origins
