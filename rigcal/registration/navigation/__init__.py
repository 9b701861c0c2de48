"""An INS, an IMU, a GNSS antenna and the vehicle, placed from their motion against a reference trajectory."""
