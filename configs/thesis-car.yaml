# The car of Vezeteu's thesis: a VLS-128 on the roof, and two 1936 x 1216 cameras behind the windshield, 0.96 m apart
# and toed in by 22.6 degrees. The GNSS pulse keys the LiDAR's packets and triggers the cameras.
#
# rigcal.simulation.thesis_car writes the data that this file names. Copy the file into that folder to calibrate it:
#
#   write_thesis_recording("thesis")

# The report compares what each of the two gives by itself.
target:
  - {type: chessboard, inner_corners: [10, 7], square: 0.1, size: [1.2, 0.9]}
  - type: holes
    size: [1.0, 1.0]
    holes: [{centre: [0, 0], diameter: 0.33}]
    dictionary: DICT_4X4_50
    markers:
      - {id: 0, centre: [-0.35, 0.35], size: 0.2}
      - {id: 1, centre: [0.35, 0.35], size: 0.2}
      - {id: 2, centre: [0.35, -0.35], size: 0.2}
      - {id: 3, centre: [-0.35, -0.35], size: 0.2}

sensors:
  # Raw data and position packets. The model is read from them.
  velodyne: {type: lidar, data: velodyne.pcap}

  # The lenses were calibrated outside the car, so only the glass is fitted.
  left:
    type: camera
    data: left
    timestamps: left.csv
    model: windshield
    intrinsics:
      {fx: 1356.444, fy: 1356.975, cx: 962.815, cy: 611.5, distortion: [-0.118344, 0.042016, -5.3e-05, 0.000256, 0.0]}
  right:
    type: camera
    data: right
    timestamps: right.csv
    model: windshield
    intrinsics:
      {fx: 1374.851, fy: 1375.074, cx: 965.975, cy: 606.459, distortion: [-0.138998, 0.057961, -0.000183, 8.8e-05, 0.0]}
