"""A rig's data: found, opened, and put on one timeline."""
