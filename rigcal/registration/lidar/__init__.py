"""Estimators that need only LiDAR scans: beams, the ground, and one LiDAR against another."""
