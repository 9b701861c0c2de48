"""The least-squares solver and the robust losses."""
