"""The commands on a recording with no board."""
