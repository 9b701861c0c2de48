format: 1
root: base_link
target:
  - {type: chessboard, inner_corners: [7, 5], square: 0.095, size: [0.85, 0.61]}
  - {type: charuco, squares: [11, 8], square: 0.06, marker: 0.045, dictionary: DICT_5X5_100, first_id: 0}
  - {type: aprilgrid, tags: [6, 6], tag: 0.088, gap: 0.0264}
  - {type: circles, circles: [4, 11], spacing: 0.08, asymmetric: true, row_spacing: 0.04, diameter: 0.02}
  - type: holes
    size: [1.0, 1.0]
    holes: [{centre: [0, 0], diameter: 0.33}]
    dictionary: DICT_4X4_50
    markers: [{id: 0, centre: [-0.35, 0.35], size: 0.2}, {id: 1, centre: [0.35, 0.35], size: 0.2}]
sensors:
  lidar:
    type: lidar
    data: drive.bag
    topic: /points
    source: bag
    options: {units: m}
    calibrate_beams: true
    guess: {translation: [0, 0.6, -0.3], rpy_deg: [0, 0, 90]}
  left: {type: camera, data: images, intrinsics: left.yaml, model: windshield, timestamps: left.csv, mask: bonnet.png}
  right:
    type: camera
    data: right.csv
    image_size: [1936, 1216]
    intrinsics: {model: fisheye, fx: 900, fy: 900, cx: 968, cy: 608, distortion: [0.1, 0, 0, 0], image_size: [1936, 1216]}
  poses: {type: navigation, data: poses.txt, frame: imu}
base_link: {lidar: lidar, x: 1.1, y: 0.1, yaw_deg: 2, height_above_ground: 0.3}
frames:
  imu: {parent: base_link, translation: [0.2, 0, 0.45], rpy_deg: [180, 0, 0]}
