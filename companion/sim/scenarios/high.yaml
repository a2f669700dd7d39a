# A multirotor climbs on a slant to 80 m, loses GPS, and flies 600 m more.
duration_s: 112
air: {random_wind_m_s: 3}
scene: {kind: terrain, relief_m: 4}
camera: {facing: down}
route:
  speed_m_s: 10
  climb_m_s: 2.5
  land: false
  waypoints:
    - {up_m: 4, yaw_deg: 0}
    - {forward_m: 200, up_m: 80}
    - {forward_m: 550, up_m: 80}
    - {forward_m: 750, right_m: 170, up_m: 80}
faults: [{kind: gps_outage, start_s: 40}]
