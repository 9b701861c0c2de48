"""Poses of the vehicle in the world."""
