format: 1
verdict:
  level: caution
  findings:
  - {severity: warning, code: coverage, message: The boards cover little., advice: Add views.}
root: lidar
frames:
  camera:
    parent: lidar
    translation: [0.5, 0.0, -0.25]
    rpy_deg: [-90.0, 0.0, -90.0]
    sigma_translation: [0.002, 0.002, 0.002]
    sigma_rotation_deg: [0.0573, 0.0573, 0.0573]
lidars:
  lidar:
    range_offset: 0.02
    beams:
    - {elevation_deg: 0.0, elevation_offset_deg: 0.0, azimuth_offset_deg: 0.0, range_offset: 0.01}
    - {elevation_deg: 2.0, elevation_offset_deg: 0.1, azimuth_offset_deg: -0.1, range_offset: -0.01}
cameras:
  camera:
    model: standard
    image_size: [1280, 800]
    fx: 1000.0
    fy: 1000.0
    cx: 640.0
    cy: 400.0
    distortion: [-0.1, 0.0, 0.0, 0.0, 0.0]
time_offsets: {camera: 0.03}
made_from: {rigcal: 0.1.0, rig: rig.yaml}
covariance:
  frames: [camera]
  matrix:
  - [1.0e-06, 0.0, 0.0, 0.0, 0.0, 0.0]
  - [0.0, 1.0e-06, 0.0, 0.0, 0.0, 0.0]
  - [0.0, 0.0, 1.0e-06, 0.0, 0.0, 0.0]
  - [0.0, 0.0, 0.0, 4.0e-06, 0.0, 0.0]
  - [0.0, 0.0, 0.0, 0.0, 4.0e-06, 0.0]
  - [0.0, 0.0, 0.0, 0.0, 0.0, 4.0e-06]
