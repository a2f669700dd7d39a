# Two laps indoors, with no GPS.
duration_s: 38
scene: {kind: room}
air: {turbulence: 0.5}
gps: {rate_hz: 0}
route:
  speed_m_s: 1.0
  laps: 2
  waypoints:
    - {forward_m: 2, right_m: 0, up_m: 1.2}
    - {forward_m: 3.5, right_m: 1.5, up_m: 1.8}
    - {forward_m: 2, right_m: 3.5, up_m: 1.4}
    - {forward_m: -0.5, right_m: 3, up_m: 0.9}
    - {forward_m: -1.5, right_m: 1, up_m: 1.5}
    - {up_m: 1.2}
