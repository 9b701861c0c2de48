# A stereo pair behind the windshield and a roof Velodyne, from one continuous bag.
# rigcal picks the still board poses, and fits lenses, glass, extrinsics and time offsets.

target: {type: charuco, squares: [11, 8], square: 0.08, marker: 0.06, dictionary: DICT_5X5_100}

sensors:
  velodyne: {type: lidar, data: boards.bag, topic: /velodyne_packets}
  # With `intrinsics` from outside the car as well, only the glass is fitted.
  left: {type: camera, data: boards.bag, topic: /left/image_raw, model: windshield}
  right: {type: camera, data: boards.bag, topic: /right/image_raw, model: windshield}

# The root of the tree. The LiDAR's height, roll and pitch come from the ground; these three are measured.
base_link: {lidar: velodyne, x: 1.1, y: 0, yaw_deg: 0}

# What rigcal cannot see. Each is the frame's pose in its parent.
frames:
  imu: {parent: base_link, translation: [0.2, 0, 0.45], rpy_deg: [180, 0, 0]}
  gnss_antenna: {parent: velodyne, translation: [-0.6, 0, -0.1]}
