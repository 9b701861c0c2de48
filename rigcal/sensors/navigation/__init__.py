"""The vehicle's motion: poses, an antenna's positions, and an IMU's samples."""
