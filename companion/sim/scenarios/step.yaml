# One camera and a rangefinder, with no baro or GPS. It starts in a hover at 3 m, and then crosses a step of 1 m.
duration_s: 20
camera: {facing: down, stereo: false}
gps: {rate_hz: 0}
baro: {rate_hz: 0}
range: {rate_hz: 20}
scene:
  boxes: false
  platforms: [{forward_m: 17, length_m: 20, width_m: 20, height_m: 1}]
route:
  start_in_air: true
  land: false
  speed_m_s: 1.5
  waypoints:
    - {up_m: 2.78, hold_s: 5}
    - {forward_m: 14, up_m: 2.78}
