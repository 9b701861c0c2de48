"""Calibration with no board: from a drive, or from snapshots of several places. docs/drives.md has the method."""
