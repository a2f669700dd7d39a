# With no GPS: a weaving take-off over a printed pad, 75 m out, and back to land on it.
duration_s: 60
camera: {facing: down}
scene: {boxes: false}
gps: {rate_hz: 0}
pads: [{}]
route:
  speed_m_s: 5.0
  waypoints:
    - {forward_m: 0.4, right_m: 0.4, up_m: 2.5, yaw_deg: 0, speed_m_s: 1.5}
    - {forward_m: -0.7, right_m: 1.0, up_m: 4.0, yaw_deg: 0, speed_m_s: 1.5}
    - {forward_m: -1.0, right_m: -1.6, up_m: 5.5, yaw_deg: 0, speed_m_s: 1.5}
    - {forward_m: 1.6, right_m: -2.0, up_m: 7.0, yaw_deg: 0, speed_m_s: 1.5}
    - {forward_m: 1.0, right_m: 2.0, up_m: 8.0, yaw_deg: 0, speed_m_s: 1.5}
    - {forward_m: 75, up_m: 8}
    - {up_m: 8, yaw_deg: 180}
    - {up_m: 2, yaw_deg: 180}
