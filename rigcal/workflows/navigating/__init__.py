"""INSs, IMUs, antennas and the vehicle's frame, from a drive."""
