"""Small messages for the tests of bags."""

import sqlite3
from dataclasses import replace

import numpy as np

from rigcal.simulation.recording_bags import Message, stamped, write_bag
from tests.sources.helpers import MIDNIGHT

# Noon of a day in June.
START = MIDNIGHT + 160.5 * 86_400


def cloud(topic, stamp, points, frame="lidar", times=None):
    values = np.asarray(points if times is None else np.column_stack([points, times]), "<f8")
    names = "xyzt"[: values.shape[1]]
    fields = [{"name": name, "offset": 8 * at, "datatype": 8, "count": 1} for at, name in enumerate(names)]
    layout = {"height": 1, "width": len(values), "point_step": 8 * len(names), "fields": fields}
    return stamped(topic, "sensor_msgs/PointCloud2", stamp, frame, data=np.frombuffer(values.tobytes(), "u1"), **layout)


def logged(message, time):
    return replace(message, time=time)


def pose_fields(pose):
    return dict(zip("xyz", pose.translation, strict=True)), dict(zip("xyzw", pose.quaternion_xyzw, strict=True))


def tf_static(*links):
    """Each link is a parent, a child and parent_from_child."""
    transforms = [
        {
            "header": {"frame_id": parent},
            "child_frame_id": child,
            "transform": dict(zip(("translation", "rotation"), pose_fields(pose), strict=True)),
        }
        for parent, child, pose in links
    ]
    return Message("/tf_static", "tf2_msgs/TFMessage", START, {"transforms": transforms})


def write_with_foreign_topic(path, messages, topic, kind):
    """A db3 bag that also holds a type that nobody has the definition of."""
    write_bag(path, [*messages, stamped(topic, "geometry_msgs/PointStamped", START)])
    database = sqlite3.connect(next(path.glob("*.db3")))
    with database:
        database.execute("UPDATE topics SET type = ? WHERE name = ?", (kind, topic))
    database.close()
    return path
