"""Errors that no scatter can show, as they move all measurements alike. Each is one sigma of a prior about zero.

docs/formulation.md has the same table, with what each one affects and where its size comes from.
"""

import numpy as np

# A LiDAR: what all its lasers read too high and too long.
ELEVATION_OFFSET = np.radians(0.04)
RANGE_OFFSET = 0.02
# Its other errors of angle, which turn all that a drive shows of it alike.
LASER_ANGLES = np.radians(0.05)
# Where its rays start, which differs from laser to laser.
LASER_ORIGIN = 0.015

# Each kind of measurement on a drive sees the LiDAR a little turned, shifted and late: radians, metres and seconds.
WITNESS_ROTATION = np.radians(0.05)
WITNESS_TRANSLATION = 0.015
WITNESS_DELAY = 0.001
# All of them together feign this share of a camera's focal length, and of its distortion; each kind as much again.
FEIGNED_FOCAL = 0.002
FEIGNED_DISTORTION = 0.001
# And this share of its image's diagonal, in each mode of the glass.
FEIGNED_GLASS = 0.00015
# Where a vehicle's motion is left in scans or between scan and image: about the LiDAR's axes, and along them.
UNSEEN_ROTATION = np.radians([0.04, 0.04, 0.1])
UNSEEN_TRANSLATION = np.array([0.08, 0.08, 0.01])

# How a LiDAR's beams differ from each other: in elevation and azimuth, and in range.
BEAM_ANGLE = np.radians(0.15)
BEAM_RANGE = 0.02
# On a board, in metres and in metres a metre of range: how much larger it looks, and how late its edges come.
BEAM_WIDTH = np.array([0.008, 0.002])
EDGE_LAG = np.array([0.002, 0.001])
# A rotation that all the boards in one LiDAR's scans share.
ORIENTATION_BIAS = np.radians(0.6)

# Odometry travels askew by this angle, is out of scale by this share, and curls by this many radians a metre.
ODOMETRY_SKEW = np.radians(0.03)
ODOMETRY_SCALE = 0.005
ODOMETRY_CURL = np.radians(0.002)

# An INS's error in roll, pitch and heading that outlasts a short drive, and the seconds over which it fades.
INS_ATTITUDE = np.radians([0.3, 0.25, 1.2])
INS_ATTITUDE_TIME = 20.0
# Between true north and that of a map grid which is neither named nor like UTM.
GRID_CONVERGENCE = np.radians(2)
# A consumer IMU: its biases in rad/s and m/s2, its scale, and the rotation that its unequal axes pass for.
GYRO_BIAS = np.radians(1)
ACCELEROMETER_BIAS = 0.15
IMU_SCALE = 0.01
IMU_AXES = np.radians(0.022)

# A vehicle: its lean under load, its travel askew, and its rear tyres' slip in radians for each m/s2 to the side.
VEHICLE_LOAD = np.radians(0.04)
CRAB_ANGLE = np.radians(0.05)
TYRE_COMPLIANCE = 0.007
# Where a LiDAR stands on it: off the centre line if nobody says, and in the x, y and yaw that the user states.
CENTRE_LINE = 0.1
STATED_POSITION = 0.01
STATED_YAW = np.radians(0.5)

# What a careful calibration leaves in a lens, as shares of the focal length: in that length, between fx and fy, in the
# principal point, and in the RMS displacement that each distortion coefficient makes over the image.
LENS_FOCAL = 0.0015
LENS_ASPECT = 0.0002
LENS_CENTRE = 0.001
LENS_DISTORTION = 0.0002
# Glass bends all rays a little alike, which no corner can tell from the camera's pose: about and along its axes.
GLASS_ROTATION = np.radians([0.07, 0.04, 0.015])
GLASS_TRANSLATION = np.array([0.001, 0.002, 0.002])

# A board: its scale, how far its print lies off centre and askew, and the offset and size that the user states.
BOARD_SCALE = 0.0007
PRINT_OFFSET = 0.008
PRINT_SKEW = np.radians(0.1)
STATED_PRINT_OFFSET = 0.002
STATED_BOARD_SIZE = 0.003
