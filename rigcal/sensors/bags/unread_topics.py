"""Topics that hold a sensor's data in a form that rigcal does not read."""

import re

from rigcal.sensors.bags.records import ROS_ENCODINGS, Topic
from rigcal.sensors.unread import maker_of_type

_CONVERSIONS = {
    "sensor_msgs/PointCloud": "the old kind of cloud, which rigcal does not read. Convert it to PointCloud2.",
    "sensor_msgs/LaserScan": "a planar scan, which cannot show a LiDAR's pose in space. Record a PointCloud2.",
    "theora_image_transport/Packet": "Theora video, which rigcal does not decode. Run image_transport's republish.",
}


def why_unread(topic: Topic) -> str | None:
    """What it holds, and the way to convert it. None for any other topic."""
    if maker := maker_of_type(topic.type):
        return str(maker)
    if topic.encoding not in ROS_ENCODINGS and re.search("Image|Video|PointCloud|Pose|Odometry", topic.type):
        return f"messages in {topic.encoding}, and rigcal reads only ROS's. Write them as ROS messages, or as files."
    return _CONVERSIONS.get(topic.type)
