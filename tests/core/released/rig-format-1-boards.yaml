format: 1
target:
  - {type: chessboard, inner_corners: [7, 5], square: [0.1, 0.0995], size: [0.9, 0.7], pattern_offset: [0.01, 0]}
sensors:
  lidar: {type: lidar, data: scans, origin: {translation: [1, 0, 1.8], rpy_deg: [0, 0, 90]}}
  camera: {type: camera, data: images, intrinsics: camera.yaml, refine_intrinsics: true}
