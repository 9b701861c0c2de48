"""ROS 1 bags, ROS 2 db3 files and MCAP, with no ROS installed."""
