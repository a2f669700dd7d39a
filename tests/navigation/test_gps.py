"""The GPS's own checks, and flights on which it misbehaves."""

from dataclasses import replace

import numpy as np
import pymap3d
import pytest

from companion.config.schema import Config, GpsConfig, ImuConfig, OriginConfig
from companion.estimator import Estimator, Wiring
from companion.geometry.earth import Place
from companion.inertial.buffer import ImuBuffer
from companion.navigation.aids.gps import GpsAid
from companion.navigation.aids.gps_noise import GpsNoise
from companion.navigation.ekf import GPS_LATENCY
from companion.navigation.history import History
from companion.report.measures import ate
from companion.sim.faults import BaroStep, GpsJump, GpsMultipath, GpsOutage, ImuGap
from companion.sim.flight import Flight
from companion.sim.scenario import AttitudeSettings, BaroSettings, GpsSettings, Route, Waypoint
from drivers.samples import Calibration, GpsSample, ImuNoise, ImuSample
from tools.bench.logs import LOGS, compare_log
from tools.bench.runs import estimator_for, flight_with, fly, gps_track, loop, run_estimator

FINE_GPS = GpsSettings(horizontal_error_m=0.02, vertical_error_m=0.02)


def flown(source, duration_s=20, seed=0, **changes):
    flight = flight_with(source, loop(100).model_copy(update={"duration_s": duration_s, **changes}), seed)
    return flight, fly(source, flight)


def navigated(flight, config=None, change=lambda sample: sample):
    """With no odometry, and no origin from the autopilot."""
    samples = (change(each) if isinstance(each, GpsSample) else each for each in flight.autopilot_samples())
    return run_estimator(Estimator(config or Config(), Wiring(Calibration(()))), samples, flight.start_ns)


def growth_m(run, flight, since_s):
    errors = run.errors(flight)[run.times_s > since_s]
    return np.linalg.norm(errors - errors[0], axis=1).max()


def texts(run):
    return [event.text for event in run.estimator.events]


@pytest.mark.parametrize(
    ("accuracies_m", "verdicts"),
    [
        ([3, 4.1, 4.2, 4.3, 5.1], [True, False, False, False, False]),
        ([3.9, 4.05, 4.2, 4.35, 4.9], [True, True, True, True, False]),
        ([6, 5.2, 4.9, 4.8, 3.0], [False, False, True, True, True]),
        ([4.6, 4.5, 4.4, 3.9], [False, False, False, True]),
    ],
)
def test_reception_has_hysteresis(accuracies_m, verdicts):
    imu = ImuBuffer(ImuNoise(), ImuConfig())
    imu.add(ImuSample(0, np.zeros(3), np.zeros(3)))
    gps = GpsAid(GpsConfig(), History(imu))
    samples = [
        GpsSample(second * 10**9, 47, 8, 400, np.ones(3), each, 3, 3, 9) for second, each in enumerate(accuracies_m)
    ]
    assert [gps.read(each) is not None for each in samples] == verdicts


@pytest.mark.parametrize(("white", "walk", "wander"), [(0.2, 0.0, (0.05, 0.25)), (0.02, 0.3, (2, 6))])
def test_white_noise_is_told_from_wander_whatever_is_stated(white, walk, wander):
    random, noise = np.random.default_rng(0), GpsNoise.first(np.full(2, 0.2))
    errors = white * random.standard_normal((600, 3)) + walk * random.standard_normal((600, 3)).cumsum(0)
    for step in np.diff(errors, axis=0):
        learnt = noise.errors(np.full(2, 0.2))
        noise = noise.after_step(step, 0.2)
    assert wander[0] < learnt.wander[0] < wander[1]
    assert learnt.white[0] == pytest.approx(np.hypot(white, walk / 2**0.5), rel=0.25)


@pytest.mark.parametrize("place", [Place(47, 8, 400), Place(-33.9, 179.999, 0), Place(78, -15, 2000)])
def test_offsets_from_a_place(place):
    offset = np.array([300.0, 400, -50])
    there = place.moved(offset)
    np.testing.assert_allclose(place.offset_of(there), offset, atol=1e-3)
    ends = (there.latitude_deg, there.longitude_deg, there.altitude_m, place.latitude_deg, place.longitude_deg)
    np.testing.assert_allclose(pymap3d.geodetic2ned(*ends, place.altitude_m), offset, atol=0.03)


def test_multipath_and_an_outage_move_the_pose_little_and_never_in_a_step():
    flight, run = flown(
        "external", 32, faults=(GpsMultipath(start_s=12, duration_s=8), GpsOutage(start_s=21, duration_s=7))
    )
    assert ate(run.trajectory, flight.truth()) < 0.3 * ate(gps_track(flight), flight.truth())
    assert run.largest_step_m(flight) < 0.05
    assert ({pose.reset_counter for pose in run.poses}, run.faults) == ({0}, [])
    assert "GPS lost: no fix" in texts(run)


@pytest.mark.parametrize("source", ["external", None])
@pytest.mark.parametrize("has_velocity", [True, False])
def test_a_jump_is_blamed_on_the_gps(source, has_velocity):
    faults = (GpsJump(start_s=13, duration_s=2.4, north_m=15),)
    flight, run = flown(source, faults=faults, gps=GpsSettings(has_velocity=has_velocity))
    assert growth_m(run, flight, 12) < (0.5 if source else 2)
    assert not run.faults
    assert any(text.startswith("GPS rejected") for text in texts(run))


def test_without_vision_a_lasting_jump_is_followed_in_the_end_and_flagged():
    flight, run = flown(None, 32, faults=(GpsJump(start_s=8, north_m=30),))
    assert run.errors(flight)[-1, 0] == pytest.approx(30, abs=3)
    assert growth_m(replace(run, poses=[pose for pose in run.poses if not pose.reset_counter]), flight, 0) < 3


@pytest.mark.parametrize("latency_s", [0.0, 0.22])
def test_the_latency_is_found(latency_s):
    flight, run = flown(None, gps=FINE_GPS.model_copy(update={"latency_s": latency_s}))
    assert run.estimator.navigator.history.latest.values[GPS_LATENCY] == pytest.approx(latency_s, abs=0.02)
    assert np.abs(run.errors(flight)[-1]).max() < 0.1


def test_the_antenna_is_taken_off():
    flight, antenna = Flight(loop(100).model_copy(update={"duration_s": 20, "gps": FINE_GPS}), 0), (0.5, 0.0, -0.3)

    def at_antenna(fix):
        time_s = np.array([(fix.time_ns - flight.start_ns) / 1e9 - 0.11])
        attitude, turn_rate = flight.aircraft.attitude(time_s)[0], flight.aircraft.angular_velocity(time_s)[0]
        place = Place(fix.latitude_deg, fix.longitude_deg, fix.altitude_m).moved(attitude @ antenna)
        where = {name: getattr(place, name) for name in Place.__slots__}
        return replace(fix, **where, velocity_ned=fix.velocity_ned + attitude @ np.cross(turn_rate, antenna))

    origin = OriginConfig(**flight.scenario.origin.model_dump())
    run = navigated(flight, Config(gps=GpsConfig(antenna_m=antenna), origin=origin), at_antenna)
    assert np.abs(run.errors(flight)[run.times_s > 10]).max() < 0.12


def test_positions_are_about_the_given_origin_or_else_the_start():
    flight = Flight(loop(100).model_copy(update={"duration_s": 4, "gps": FINE_GPS}), 0)
    own = navigated(flight)
    assert np.abs(own.poses[0].position).max() < 0.01
    assert np.abs(Place(*flight.origin).offset_of(Place(*own.estimator.navigator.origin))).max() < 0.1
    elsewhere = Place(*flight.origin).moved(np.array([-100.0, 50, 10]))
    given = navigated(
        flight, Config(origin=OriginConfig(**{name: getattr(elsewhere, name) for name in Place.__slots__}))
    )
    np.testing.assert_allclose(given.errors(flight)[-1], [100, -50, -10], atol=0.1)


@pytest.mark.parametrize(
    "change", [{"fix_type": 2}, {"horizontal_accuracy_m": 9.0}, {"latitude_deg": np.nan}, {"satellites": 4}]
)
def test_bad_fixes_start_nothing(change):
    run = navigated(
        Flight(loop(100).model_copy(update={"duration_s": 3}), 0), change=lambda fix: replace(fix, **change)
    )
    assert not run.poses
    assert run.estimator.navigator.waiting_for.startswith("GPS: ")


def test_with_no_attitude_a_manoeuvre_gives_the_heading():
    flight, run = flown(None, 25, attitude=AttitudeSettings(rate_hz=0))
    assert 4 < run.times_s[0] < 20
    assert np.abs(run.poses[-1].ned_from_imu - flight.poses(run.times_s[-1:]).rotation[0]).max() < 0.1


@pytest.mark.parametrize("attitude", [AttitudeSettings(compass_error_deg=70), AttitudeSettings(rate_hz=0)])
def test_the_course_mends_a_wrong_or_missing_compass(attitude):
    flight, run = flown("vio", 16, seed=1, attitude=attitude)
    assert np.abs(run.poses[-1].ned_from_imu - flight.poses(run.times_s[-1:]).rotation[0]).max() < 0.06
    assert np.linalg.norm(run.errors(flight)[-1]) < 3
    assert (run.poses[-1].north_aligned, run.faults) == (True, [])
    assert run.poses[-1].reset_counter > 0 if attitude.rate_hz else run.poses[0].north_aligned


def test_after_an_imu_outage_the_gps_gives_the_place_back():
    flight, run = flown(None, 22, faults=(ImuGap(start_s=10, duration_s=5),), gps=FINE_GPS)
    assert run.times_s[-1] > 21.9
    assert np.abs(run.errors(flight)[run.times_s > 15]).max() < 0.3


def spoilt(source, change, duration_s=24, **changes):
    """`change(time_s, fix)` alters each fix."""
    flight = flight_with(source, loop(100).model_copy(update={"duration_s": duration_s, **changes}), 0)
    estimator, samples = estimator_for(source, flight)
    samples = (
        change((each.time_ns - flight.start_ns) / 1e9, each) if isinstance(each, GpsSample) else each
        for each in samples
    )
    return flight, run_estimator(estimator, samples, flight.start_ns)


@pytest.mark.parametrize("fault", ["stuck", "stuck at rest", "velocity glitch"])
def test_a_bad_receiver_restarts_nothing_and_is_not_followed(fault):
    sound = []

    def change(time_s, fix):
        if not 13 < time_s < 19:
            sound.append(fix)
            return fix
        if fault == "velocity glitch":
            return replace(fix, velocity_ned=fix.velocity_ned + np.array([2.0, 0, 0]))
        return replace(sound[-1], time_ns=fix.time_ns, velocity_ned=sound[-1].velocity_ned * (fault == "stuck"))

    flight, run = spoilt("external", change)
    assert not run.faults
    assert growth_m(run, flight, 12) < 0.7
    assert run.estimator.navigator.sources["gps"].age_s(flight.end_ns) < 0.5


def test_without_vision_a_velocity_that_the_positions_contradict_is_not_followed():
    def glitch(time_s, fix):
        return replace(fix, velocity_ned=fix.velocity_ned + np.array([4.0, 0, 0]) * (13 < time_s < 19))

    flight, run = spoilt(None, glitch)
    assert growth_m(run, flight, 12) < 2 and run.poses[-1].reset_counter == 0


def test_a_velocity_of_zero_means_unknown():
    flight, run = spoilt(None, lambda _, fix: replace(fix, velocity_ned=np.zeros(3)))
    assert np.abs(run.errors(flight)[:, :2]).max() < 3


@pytest.mark.parametrize("first_s", [0.1, 1.5])
def test_stray_first_fixes_do_not_bind(first_s):
    flight, run = spoilt("external", lambda time_s, fix: replace(fix, latitude_deg=0.0) if time_s < first_s else fix)
    assert np.abs(run.errors(flight)[-1]).max() < 3


def test_an_infinite_accuracy_does_no_harm():
    flight, run = spoilt(None, lambda time_s, fix: replace(fix, vertical_accuracy_m=np.inf) if time_s == 5 else fix, 8)
    assert np.diff(run.times_s).max() < 0.04
    assert np.abs(run.errors(flight)).max() < 4


def test_no_pose_is_sent_about_an_origin_that_a_poor_fix_refutes():
    def far_and_poor(time_s, fix):
        return replace(fix, latitude_deg=fix.latitude_deg + 0.002, horizontal_accuracy_m=6.0 if time_s < 2 else 1.0)

    _, run = spoilt("vio", far_and_poor, 3)
    assert [round(pose.position[0], -1) for pose in run.poses] == [220] * len(run.poses) != []


def test_a_parked_aircraft_does_not_slide_onto_its_gps():
    flight, run = flown("vio", 3)
    assert np.ptp(run.errors(flight), axis=0).max() < 0.02


def test_without_vision_a_manoeuvre_mends_a_wrong_compass():
    flight, run = flown(None, 35, attitude=AttitudeSettings(compass_error_deg=120))
    assert np.abs(run.poses[-1].ned_from_imu - flight.poses(run.times_s[-1:]).rotation[0]).max() < 0.15
    assert any(text.startswith("Compass is") for text in texts(run))


def test_rotor_wash_and_a_baro_step_do_not_move_the_height():
    route = Route(rest_s=2, land=False, waypoints=(Waypoint(up_m=5),))
    gps, baro = GpsSettings(vertical_error_m=0.5, has_velocity=False), BaroSettings(rotor_wash_m=5)
    flight, run = flown(None, 18, route=route, gps=gps, baro=baro, faults=(BaroStep(start_s=11, up_m=8),))
    assert np.ptp(run.errors(flight)[:, 2]) < 1
    assert run.estimator.navigator.sources["baro"].age_s(flight.end_ns) < 1


@pytest.mark.parametrize("name", list(LOGS)[:2])
def test_real_logs_follow_the_autopilot_and_survive_their_crashes(shared_data, name):
    rms_m, _, coverage = compare_log(name)
    assert rms_m < 1.5
    assert coverage > 0.9


@pytest.mark.parametrize("seed", [3, 4, 16])
def test_poses_on_a_gps_without_velocity_do_not_stop_again_before_the_next_fix(seed):
    scenario = loop(300).model_copy(update={"duration_s": 9, "gps": GpsSettings(has_velocity=False)})
    flight = flight_with("external", scenario, seed)
    run = fly("external", flight)
    assert run.times_s[0] < 2.5 and run.poses[-1].reset_counter == 0
    assert run.largest_step_m(flight) < 0.15
