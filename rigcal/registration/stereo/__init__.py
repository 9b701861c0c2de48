"""A stereo pair in service: noticing that its calibration no longer holds, and mending it without a board."""
