# Some 300 m outdoors in a breeze, up to 12 m high, with one stop.
duration_s: 96
air: {wind_north_m_s: 1.5, wind_east_m_s: -2}
route:
  speed_m_s: 4.0
  waypoints:
    - {up_m: 3, yaw_deg: 0}
    - {forward_m: 40, right_m: 0, up_m: 6}
    - {forward_m: 75, right_m: 20, up_m: 10}
    - {forward_m: 70, right_m: 60, up_m: 12, hold_s: 3}
    - {forward_m: 30, right_m: 50, up_m: 8}
    - {forward_m: 0, right_m: 75, up_m: 6}
    - {forward_m: -25, right_m: 35, up_m: 5}
    - {up_m: 3}
