format: 1
root: lidar
frames:
  imu: {parent: lidar, translation: [-0.8, 0.3, -0.8], rpy_deg: [0, 0, 90]}
lidars:
  lidar: {range_offset: 0, origin: [1, 0, 1.8]}
time_offsets: {ins: -0.04, imu: -0.04}
motion_frames: {imu: ins}
