# One camera with known intrinsics and one LiDAR: the main job.
# Paths are relative to this file, and lengths are metres.

target:
  type: chessboard
  inner_corners: [8, 5]  # where four squares meet: a board of 9 x 6 squares
  square: 0.1
  size: [1.0, 0.7]       # the outer size, in the same order; leave it out to have it measured

sensors:
  lidar:
    type: lidar
    data: scans/*.pcd    # whole scans. pose7.pcd pairs with pose7.png by its number
  camera:
    type: camera
    data: images
    # Held fixed. A ROS or OpenCV file works too: `intrinsics: camera_info.yaml`.
    intrinsics: {model: standard, fx: 1000, fy: 1000, cx: 640, cy: 400, distortion: [-0.1, 0.03, 0, 0, 0]}
