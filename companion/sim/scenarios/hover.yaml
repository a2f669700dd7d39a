# Take-off, then a hover for as long as the flight lasts.
duration_s: 30
route:
  land: false
  waypoints:
    - {up_m: 2.0}
