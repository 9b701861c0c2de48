# Three LiDARs and no board. Each scene is a folder of scans that were taken together: 1/top.pcd, 1/left.pcd, ...

root: top
sensors:
  top:
    type: lidar
    data: scenes/*/top.pcd
    calibrate_beams: true  # kept only if it flattens left-out scans
  # A guess is the sensor's pose in the root. It may be 45 degrees and a metre off.
  left: {type: lidar, data: scenes/*/left.pcd, guess: {translation: [0, 0.6, -0.3], rpy_deg: [0, 45, 90]}}
  right: {type: lidar, data: scenes/*/right.pcd, guess: {translation: [0, -0.6, -0.3], rpy_deg: [0, 45, -90]}}
