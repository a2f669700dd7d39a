sensor_type: imu
T_BS:
  cols: 4
  rows: 4
  data: [1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0]
gyroscope_noise_density: 0.0004
gyroscope_random_walk: 6.0e-05
accelerometer_noise_density: 0.005
accelerometer_random_walk: 0.002
