format: 1
root: lidar
frames:
  camera: {parent: lidar, translation: [0.3, 0.0, -0.1], rpy_deg: [-90.0, 0.0, -90.0]}
time_offsets: {camera: -0.012}
readout_times: {camera: 0.028}
