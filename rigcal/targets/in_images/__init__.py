"""Detectors of boards in images."""
