"""KITTI's raw, object and odometry files. For every camera i, pixel = P_rect_0i R_rect_00 Tr_velo_to_cam X."""

CAMERAS = ("cam0", "cam1", "cam2", "cam3")
LIDAR = "velodyne"
IMU = "imu"
CAM_TO_CAM, VELO_TO_CAM, IMU_TO_VELO = (f"calib_{pair}.txt" for pair in ("cam_to_cam", "velo_to_cam", "imu_to_velo"))
