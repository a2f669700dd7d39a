# Rest, take-off, a low circuit with turns both ways, and a landing.
duration_s: 30
heading_deg: 30
route:
  speed_m_s: 1.7
  waypoints:
    - {up_m: 1.0, yaw_deg: 0}
    - {forward_m: 4, right_m: -1, up_m: 2.0}
    - {forward_m: 8, right_m: 0, up_m: 2.8}
    - {forward_m: 9.5, right_m: 4, up_m: 3.0}
    - {forward_m: 6.5, right_m: 7, up_m: 2.2}
    - {forward_m: 3, right_m: 5, up_m: 1.6}
    - {forward_m: -1, right_m: 4.5, up_m: 2.0}
    - {forward_m: -2, right_m: 1.5, up_m: 1.5}
    - {up_m: 1.0}
