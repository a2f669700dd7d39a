sensor_type: camera
T_BS:
  cols: 4
  rows: 4
  data: [0.0, 0.0, 1.0, 0.1, 1.0, 0.0, 0.0, -0.04, 0.0, 1.0, 0.0, 0.02, 0.0, 0.0, 0.0, 1.0]
resolution: [64, 48]
camera_model: pinhole
intrinsics: [40.5, 41.5, 31.5, 23.5]
distortion_model: radial-tangential
distortion_coefficients: [-0.2, 0.05, 0.001, -0.002]
timeshift_cam_imu: 0.012
