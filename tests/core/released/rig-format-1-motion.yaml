format: 1
root: lidar
sensors:
  slam: {type: navigation, data: slam.tum, frame: lidar}
  nav: {type: navigation, data: ins.tum, frame: ins, guess: {translation: [-0.8, 0.3, -0.8], rpy_deg: [0, 0, 0]}}
  imu2: {type: imu, data: drive.bag, topic: /imu/data}
  antenna: {type: gnss, data: fixes.nmea}
