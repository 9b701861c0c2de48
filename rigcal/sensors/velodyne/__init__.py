"""Velodyne LiDARs, from their raw packets."""
