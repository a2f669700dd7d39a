# Every key of version 0.1, none at its default. Later versions must still read this file.
link:
  url: udpin:127.0.0.1:14555
  baud: 1500000
  imu_rate_hz: 200
camera:
  source: folder:/data/bench
calibration:
  - /data/camchain.yaml
  - /data/imu.yaml
imu:
  gyroscope_noise_density: 1e-3
  gyroscope_random_walk: 2.0e-05
  accelerometer_noise_density: 0.01
  accelerometer_random_walk: 0.004
  accelerometer_range_g: 24
  gyroscope_range_deg_s: 1000
odometry:
  source: vio
  features: 120
  outliers: reject
  estimate_time_offset: false
  estimate_extrinsics: false
output:
  message: odometry
  rate_hz: 40.5
  max_coast_s: 0.5
log:
  directory: /data/logs
markers:
  - {dictionary: 4X4_50, id: 7, size_m: 0.5}
