# A car with five LiDARs and six cameras, solved in one run.
#
# No view is seen by every sensor. The board is carried round the car, and each stop is recorded by the sensors that
# see it there, under one number (012.pcd, view 012). Those shared views chain the sensors together:
#
#   front_left, front_right - lidar_roof - front_wide - lidar_front_left  - side_left  - lidar_rear_left  - rear
#                                                     \ lidar_front_right - side_right - lidar_rear_right /
#
# rigcal.simulation writes the data that this file names. Copy the file into that folder to calibrate it:
#
#   write_capture(simulate(big_car(), views=140), "car")

root: lidar_roof

target:
  type: chessboard
  inner_corners: [8, 5]
  square: 0.1
  size: [1.0, 0.7]

sensors:
  # A folder of whole scans each. None needs a guess or a crop box.
  lidar_roof: {type: lidar, data: lidar_roof}
  lidar_front_left: {type: lidar, data: lidar_front_left}
  lidar_front_right: {type: lidar, data: lidar_front_right}
  lidar_rear_left: {type: lidar, data: lidar_rear_left}
  lidar_rear_right: {type: lidar, data: lidar_rear_right}

  # Behind glass, with no intrinsics: lens and glass are fitted. The data are corner tables, which need the image's size.
  front_left: {type: camera, data: front_left.csv, image_size: [1280, 800], model: windshield}
  front_right: {type: camera, data: front_right.csv, image_size: [1280, 800], model: windshield}
  rear: {type: camera, data: rear.csv, image_size: [1280, 800], model: windshield}

  # Outside the car, with known intrinsics, which are held fixed.
  front_wide:
    type: camera
    data: front_wide.csv
    image_size: [1280, 800]
    intrinsics:
      {model: fisheye, fx: 427.443, fy: 427.489, cx: 640.671, cy: 396.572, distortion: [-0.010446, 0.00154, -0.0002, 0.00001]}
  side_left:
    type: camera
    data: side_left.csv
    image_size: [1280, 800]
    intrinsics:
      {fx: 704.515, fy: 704.023, cx: 636.011, cy: 400.264, distortion: [-0.069312, 0.014413, 0.000379, -0.000281, 0]}
  side_right:
    type: camera
    data: side_right.csv
    image_size: [1280, 800]
    intrinsics:
      {fx: 703.511, fy: 703.731, cx: 637.976, cy: 402.634, distortion: [-0.048838, 0.007155, -0.000498, -0.000293, 0]}
