"""Errors that no scatter can show, as they move all measurements alike. Each is one sigma of a prior about zero.

docs/formulation.md has the same table, with what each one affects and where its size comes from.
"""

import numpy as np

# A LiDAR: what all its lasers read too high and too long.
ELEVATION_OFFSET = np.radians(0.04)
RANGE_OFFSET = 0.02
# Its other errors of angle, which turn all that a drive shows of it alike.
LASER_ANGLES = np.radians(0.05)

# Each kind of measurement on a drive sees the LiDAR a little turned, shifted and late: radians, metres and seconds.
WITNESS_ROTATION = np.radians(0.05)
WITNESS_TRANSLATION = 0.015
WITNESS_DELAY = 0.001
