"""Errors that no scatter can show, as they move all measurements alike. Each is one sigma of a prior about zero.

docs/formulation.md has the same table, with what each one affects and where its size comes from.
"""

import numpy as np

# A LiDAR: what all its lasers read too high and too long.
ELEVATION_OFFSET = np.radians(0.04)
RANGE_OFFSET = 0.02
