"""calibration.yaml, and one module for each outside format."""
