"""Targets drawn true to size, to print."""
