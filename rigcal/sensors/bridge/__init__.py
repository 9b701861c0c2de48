"""Live ROS topics, through foxglove_bridge."""
