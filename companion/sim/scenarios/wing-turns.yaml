# A fixed wing loses GPS and goes on with eight turns, in steady weather: scenario 2 of Gallo and Barrientos (2023).
duration_s: 500
wing: {turns: 8}
air: {turbulence: 1.5, random_wind_m_s: 6}
scene: {kind: terrain, relief_m: 50}
camera: {facing: down, stereo: false, rate_hz: 10}
imu: {rate_hz: 100}
baro: {rate_hz: 10}
attitude: {rate_hz: 10}
faults: [{kind: gps_outage, start_s: 100}]
