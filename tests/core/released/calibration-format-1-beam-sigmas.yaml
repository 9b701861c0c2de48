format: 1
root: lidar
lidars:
  lidar:
    range_offset: 0.01
    beams:
    - {elevation_deg: -1.0, elevation_offset_deg: 0.05, azimuth_offset_deg: 0.0, range_offset: 0.004, sigmas: [0.01, 0.15, 0.001]}
    - {elevation_deg: 1.0, elevation_offset_deg: -0.02, azimuth_offset_deg: 0.0, range_offset: -0.004, sigmas: [0.02, 0.15, 0.002]}
