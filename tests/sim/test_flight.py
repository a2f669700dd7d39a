import tracemalloc
from itertools import groupby, islice

import numpy as np
import pymap3d
import pytest
from pydantic import ValidationError
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from companion.sim.motion.multirotor import ROTOR_DRAG_PER_S, Plan
from companion.sim.scenario import Route, built_in_names, load_scenario
from drivers.samples import AttitudeSample, BaroSample, GpsSample, ImuSample, LandedSample, LandedState
from tests.sim.flights import PERFECT_IMU, fly, readings, samples_of, seconds

IN_AIR = {"start_in_air": True, "land": False, "waypoints": [{"up_m": 5}, {"forward_m": 80, "up_m": 5}]}


@pytest.mark.parametrize("changes", [{}, {"route": IN_AIR, "heading_deg": -130, "air": {"wind_east_m_s": 4}}])
def test_the_imu_integrates_to_the_truth(changes):
    # At a high rate, so that the error of the integration itself does not hide one in the samples.
    flight = fly(imu={**PERFECT_IMU, "rate_hz": 2000}, **changes)
    imu, truth = samples_of(flight, ImuSample), flight.truth()
    times, values = seconds(flight, imu), readings(imu)
    true_attitudes = Rotation.from_quat(truth.quaternions, scalar_first=True)
    turns = np.diff(CubicSpline(times, values[:, :3]).antiderivative()(times), axis=0)
    coning = np.cross(values[:-1, :3], values[1:, :3]) * times[1] ** 2 / 12
    attitudes = [true_attitudes[0].as_matrix()]
    for turn in Rotation.from_rotvec(turns + coning).as_matrix():
        attitudes.append(attitudes[-1] @ turn)
    attitudes = Rotation.from_matrix(attitudes)
    acceleration = attitudes.apply(values[:, 3:]) + np.array([0, 0, 9.80665])
    velocity = flight.aircraft.velocity(np.zeros(1)) + cumulative_simpson(acceleration, x=times, axis=0, initial=0)
    assert (attitudes * true_attitudes.inv()).magnitude().max() < 2e-6
    assert np.abs(cumulative_simpson(velocity, x=times, axis=0, initial=0) - truth.positions).max() < 0.003


def test_in_cruise_it_leans_into_its_drag():
    flight = fly(imu=PERFECT_IMU, route=IN_AIR, air={"turbulence": 0}, duration_s=10, heading_deg=0)
    assert flight.aircraft.velocity(np.array([0.0, 10.0])) == pytest.approx(np.array([[2, 0, 0]] * 2))
    assert samples_of(flight, ImuSample)[-1].accel[:2] == pytest.approx([-2 * ROTOR_DRAG_PER_S, 0], abs=0.002)
    assert {sample.state for sample in samples_of(flight, LandedSample)} == {LandedState.IN_AIR}


@pytest.mark.parametrize("seed", range(20))
def test_any_route_is_smooth_flyable_and_passes_its_waypoints(seed):
    random = np.random.default_rng(seed)
    places = random.uniform([-1, -1, 0], [1, 1, 0.3], (5, 3)) * 10 ** random.uniform(-1, 2.5, (5, 1)) + [0, 0, 0.2]
    places[2] = places[1]
    waypoints = [
        {"forward_m": x, "right_m": y, "up_m": z, "hold_s": random.choice([0, 0, 2])} for x, y, z in places.tolist()
    ]
    route = Route(waypoints=waypoints, speed_m_s=random.uniform(0.5, 30), laps=2, start_in_air=bool(seed % 2))
    path = Plan(route).path
    for order in range(4):
        assert path(path.x[1:-1] - 1e-9, order) == pytest.approx(path(path.x[1:-1], order), abs=1e-5)
    assert np.linalg.norm(path(path.x)[:, None, :3] - places, axis=2).min(0).max() < 1e-6
    times = np.linspace(0, path.x[-1] + 5, 20_000)
    assert path(times)[:, 2].min() > -1e-9
    assert np.linalg.norm(path(times, 2)[:, :3], axis=1).max() < 3.7


def starts_on_the_ground(scenario):
    return not (scenario.wing or scenario.route.start_in_air)


@pytest.mark.parametrize("name", [name for name in built_in_names() if starts_on_the_ground(load_scenario(name))])
def test_a_built_in_scenario_rests_first_and_finishes_its_route(name):
    flight = fly(name)
    truth = flight.truth()
    assert not truth.positions[:600].any()
    assert flight.aircraft.end_s < load_scenario(name).duration_s - 2


@pytest.mark.parametrize("heading_deg", [0, 135, -90])
def test_the_route_turns_with_the_start_heading(heading_deg):
    calm = {"air": {"turbulence": 0}, "duration_s": 12}
    north, turned = fly(heading_deg=0, **calm).truth(), fly(heading_deg=heading_deg, **calm).truth()
    turn = Rotation.from_euler("z", heading_deg, degrees=True)
    assert turn.apply(north.positions) == pytest.approx(turned.positions, abs=1e-9)
    assert (Rotation.from_quat(turned.quaternions[0], scalar_first=True) * turn.inv()).magnitude() < 1e-9


def test_samples_are_in_order_and_the_landed_state_follows_the_flight():
    samples = list(fly().autopilot_samples())
    assert (np.diff([sample.time_ns for sample in samples]) >= 0).all()
    states = [state.name for state, _ in groupby(s.state for s in samples if isinstance(s, LandedSample))]
    assert states == ["ON_GROUND", "TAKING_OFF", "IN_AIR", "LANDING", "ON_GROUND"]


def test_the_imu_has_the_noise_that_its_calibration_states():
    flight = fly("rest")
    noise = flight.calibration.imu_noise
    stated = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) * np.sqrt(200)
    assert np.diff(readings(samples_of(flight, ImuSample)), axis=0).std(0) / np.sqrt(2) == pytest.approx(stated, 0.05)
    walking = fly("rest", imu={**PERFECT_IMU, "accelerometer_random_walk": 0.01})
    steps = np.diff(readings(samples_of(walking, ImuSample))[:, 3:], axis=0)
    assert steps.std() == pytest.approx(0.01 / np.sqrt(200), rel=0.03)
    assert np.abs(steps).max() < 6 * steps.std()


def test_the_rotors_shake_the_imu_only_in_flight():
    shaken = fly("hover", duration_s=10, imu={**PERFECT_IMU, "accel_vibration_m_s2": 2})
    shaking = readings(samples_of(shaken, ImuSample)) - readings(
        samples_of(fly("hover", duration_s=10, imu=PERFECT_IMU), ImuSample)
    )
    assert not shaking[:600].any()
    assert shaking[1000:, 3:].std(0) == pytest.approx([2, 2, 2], rel=0.1)


def local(flight, fixes):
    places = np.array([(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes])
    return np.column_stack(pymap3d.geodetic2ned(*places.T, *flight.origin))


def test_a_fix_tells_where_the_aircraft_was_one_latency_ago():
    flight = fly(gps={"horizontal_error_m": 0, "vertical_error_m": 0, "velocity_error_m_s": 0, "latency_s": 0.2})
    fixes, positions = samples_of(flight, GpsSample)[1:], flight.truth().positions
    assert local(flight, fixes) == pytest.approx(positions[:-40:40], abs=1e-5)
    velocities = np.gradient(positions, 0.005, axis=0)[:-40:40]
    assert np.array([fix.velocity_ned for fix in fixes]) == pytest.approx(velocities, abs=1e-3)


def test_gps_error_has_its_size_and_its_correlation_time():
    quiet = {"imu": {"rate_hz": 10}, "attitude": {"rate_hz": 0}, "baro": {"rate_hz": 0}}
    flight = fly("rest", duration_s=1500, gps={"correlation_s": 2}, **quiet)
    errors = local(flight, samples_of(flight, GpsSample))
    assert errors.std(0) == pytest.approx([0.8, 0.8, 1.5], rel=0.1)
    assert np.corrcoef(errors[10:, 0], errors[:-10, 0])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)


def test_the_baro_follows_height_and_reads_low_in_rotor_wash():
    flight = fly("hover", duration_s=10, baro={"noise_m": 0, "drift_m": 0})
    pressures = np.array([sample.pressure_pa for sample in samples_of(flight, BaroSample)])
    assert pressures[0] == pytest.approx(96_611, abs=2)  # the standard atmosphere at 400 m
    errors = (pressures[0] - pressures) / 11.56 + flight.truth().positions[::10, 2]
    assert errors[60:100].min() < -0.5
    assert np.abs(errors[140:]).max() < 0.05


def test_the_attitude_is_off_by_the_compass_error():
    flight = fly(duration_s=12, attitude={"compass_error_deg": -7})
    reported = Rotation.from_matrix([sample.ned_from_imu for sample in samples_of(flight, AttitudeSample)])
    errors = (reported * Rotation.from_quat(flight.truth().quaternions[::4], scalar_first=True).inv()).as_rotvec(True)
    assert np.abs(errors - [0, 0, -7]).max() < 0.5


def test_a_seed_repeats_exactly_and_another_differs():
    first, again, other = (readings(samples_of(fly(seed=seed, duration_s=6), ImuSample)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.isclose(first, other, rtol=0, atol=1e-12).any()


def test_hours_of_flight_stream_in_little_memory():
    route = load_scenario("room").route.model_copy(update={"laps": 900})
    tracemalloc.start()
    try:
        flight = fly(duration_s=10_000, route=route)
        assert sum(1 for _ in islice(flight.autopilot_samples(), 10_000)) == 10_000
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_mistake_made_with_model_copy_is_caught():
    with pytest.raises(ValidationError, match="heading"):
        fly(heading=90)
