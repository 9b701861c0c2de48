"""The one calibration problem: its unknowns, the evidence of each kind of data, and what is decided from that."""
