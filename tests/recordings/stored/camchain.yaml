cam0:
  T_cam_imu:
  - [0.0, 1.0, 0.0, 0.04]
  - [0.0, 0.0, 1.0, -0.02]
  - [1.0, 0.0, 0.0, -0.1]
  - [0.0, 0.0, 0.0, 1.0]
  camera_model: pinhole
  distortion_coeffs: [-0.2, 0.05, 0.001, -0.002]
  distortion_model: radtan
  intrinsics: [40.5, 41.5, 31.5, 23.5]
  resolution: [64, 48]
  timeshift_cam_imu: -0.004
cam1:
  T_cn_cnm1:
  - [1.0, 0.0, 0.0, -0.08]
  - [0.0, 1.0, 0.0, 0.0]
  - [0.0, 0.0, 1.0, 0.0]
  - [0.0, 0.0, 0.0, 1.0]
  camera_model: pinhole
  distortion_coeffs: [0.01, 0.02, -0.03, 0.004]
  distortion_model: equidistant
  intrinsics: [42.5, 43.5, 32.5, 24.5]
  resolution: [64, 48]
