"""A stereo pair's errors that no scatter can show. Each is one sigma of a prior about zero.

docs/formulation.md has the same table, with what each one affects and where its size comes from.
"""

import numpy as np

# What a lens model leaves, as a share of the image's diagonal: each quadratic term of a smooth field, and each cubic.
QUADRATIC_FIELD = 1 / 1800
CUBIC_FIELD = QUADRATIC_FIELD / 2
# The part of both cameras' fields that looks like a rotation of one against the other, in the same unit.
ROTATION_FIELD = np.sqrt(2) * CUBIC_FIELD

# A sound lens: a share of its focal length, pixels of its principal point, and its first radial coefficient.
FOCAL_LENGTH = 7e-4
PRINCIPAL_POINT = 0.1
RADIAL_DISTORTION = 1e-3
# A focal length that the data cannot test, as with a few markers: what a board calibration and a season's heat leave.
UNTESTED_FOCAL_LENGTH = 0.003

# A sound baseline: a share of its length, and its direction in radians. Shutters that fire apart turn it too.
BASELINE_LENGTH = 0.0015
BASELINE_DIRECTION = np.radians(0.3)

# In metres: how far the vehicle moved between a scan and its image, beyond what their stamps say.
SCAN_LEAD = 0.3
# The share by which all of the navigation's distances are too long, as with a worn or soft tyre.
NAVIGATION_SCALE = 0.03
