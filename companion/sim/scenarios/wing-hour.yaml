# A fixed wing loses GPS, turns, and flies for an hour in changing weather: scenario 1 of Gallo and Barrientos (2023).
duration_s: 3800
wing: {turns: 1, climb_m: 300, airspeed_change_m_s: 4}
air: {turbulence: 1.5, random_wind_m_s: 6, wind_change_m_s: 7, pressure_change_hpa: 2.5}
scene: {kind: terrain, relief_m: 50}
camera: {facing: down, stereo: false, rate_hz: 10}
imu: {rate_hz: 100}
baro: {rate_hz: 10}
attitude: {rate_hz: 10}
faults: [{kind: gps_outage, start_s: 100}]
