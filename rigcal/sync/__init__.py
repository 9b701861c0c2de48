"""Clocks, and pairing the samples of several sensors."""
