# A small stereo camera that a laptop can draw in real time, and a lap of a room. For `companion sim --live`.
duration_s: 40
scene: {kind: room}
gps: {rate_hz: 0}
camera: {width: 320, height: 200, rate_hz: 15}
route:
  speed_m_s: 0.8
  rest_s: 10
  waypoints:
    - {forward_m: 2, right_m: 0, up_m: 1.2}
    - {forward_m: 3, right_m: 2, up_m: 1.6}
    - {forward_m: 0, right_m: 3, up_m: 1.2}
    - {forward_m: -1.5, right_m: 1, up_m: 1.4}
    - {up_m: 1.2}
