"""Faults of the odometry are found, rolled back and recovered from; other sensors' faults are not blamed on it."""

from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config, MonitorConfig, OdometryConfig
from companion.estimator import Estimator, Wiring
from companion.geometry.rotations import about_z, exp_so3
from companion.navigation.monitor import Window
from companion.sim.faults import BaroStep, GpsMultipath, OdometryFreeze
from companion.sim.scenario import GpsSettings
from drivers.samples import AttitudeSample, Calibration, ExternalPose
from tools.bench import faults
from tools.bench.runs import flight_with, loop, run_estimator

NO_GPS = GpsSettings(rate_hz=0)


@pytest.mark.parametrize(
    "case",
    [
        faults.Case("external", "runaway", "straight", 0),
        faults.Case("external", "runaway", "hover", 1),
        faults.Case("external", "jump", "hover", 0),
        faults.Case("external", "frozen", "hover", 0),
        faults.Case("external", "blackout", "straight", 0),
        faults.Case("external", "new scale", "straight", 3),
        faults.Case("vio", "runaway", "straight", 1),
        faults.Case("vio", "blackout", "straight", 0, stereo=False),
    ],
    ids=lambda case: f"{case.source} {case.kind} {case.motion}",
)
def test_found_and_resumed_with_no_gap(case):
    result = faults.judge(case)
    assert result.detected_s < 2
    assert result.resumed_s < 5
    assert result.gap_s < 0.04
    assert result.moved_m < (2 if case.source == "vio" else 1)  # the filter follows `vio` until the fault is found


def test_without_gps_the_imu_finds_a_runaway_and_its_metres_are_rolled_back():
    result = faults.judge(faults.Case("external", "runaway", "hover", 2, NO_GPS))
    assert result.detected_s < 1
    assert result.moved_m < 1


def flown(change=lambda time_s, sample: sample, config=None, **changes):
    flight = flight_with("external", loop(100).model_copy(update={"duration_s": 22, **changes}), 0)
    samples = (change((each.time_ns - flight.start_ns) / 1e9, each) for each in flight.autopilot_samples())
    return run_estimator(Estimator(config or Config(), Wiring(Calibration(()))), samples, flight.start_ns)


def only_check(monkeypatch, kept):
    for name in {"against_imu", "against_gyro", "against_gps", "against_baro"} - {kept}:
        monkeypatch.setattr(Window, name, lambda *_: None)


def test_the_baro_alone_finds_a_climb_that_is_not_flown(monkeypatch):
    only_check(monkeypatch, "against_baro")

    def climbing(time_s, sample):
        if not isinstance(sample, ExternalPose) or time_s < 15:
            return sample
        return replace(sample, position=sample.position - [0, 0.3 * (time_s - 15) ** 2 / 3.7, 0])

    assert flown(climbing, gps=NO_GPS).faults[0].test == "baro"


def test_a_turn_that_is_not_flown_is_found():
    def turning(time_s, sample):
        if not isinstance(sample, ExternalPose) or time_s < 15:
            return sample
        return replace(
            sample, odom_from_sensor=exp_so3(np.array([0, 0.1 * (time_s - 15), 0])) @ sample.odom_from_sensor
        )

    assert flown(turning).faults[0].test == "gyro"


def test_steps_of_baro_and_compass_are_not_the_odometrys_fault():
    def reset(time_s, sample):
        is_turned = isinstance(sample, AttitudeSample) and time_s > 17
        return replace(sample, ned_from_imu=about_z(0.7) @ sample.ned_from_imu) if is_turned else sample

    run = flown(reset, gps=NO_GPS, faults=(BaroStep(start_s=14, up_m=4),))
    assert run.poses[-1].vision_age_s < 0.2
    assert not run.faults


def test_multipath_is_not_the_odometrys_fault_even_with_no_gps_velocity():
    run = flown(gps=GpsSettings(has_velocity=False), faults=(GpsMultipath(start_s=10),))
    assert run.poses[-1].vision_age_s < 0.2
    assert not run.faults


def test_the_lower_tail_is_tested_only_on_request():
    assert flown(config=Config(monitor=MonitorConfig(lower_tail=True))).faults[0].test == "lower tail"


def test_a_new_epoch_needs_no_test():
    run = flown(
        lambda time_s, sample: replace(sample, epoch=int(time_s > 14)) if isinstance(sample, ExternalPose) else sample
    )
    assert (len(run.estimator.restarts_ns), run.faults) == (1, [])
    assert run.poses[-1].vision_age_s < 0.2


def test_a_frozen_odometry_is_not_taken_up_again_on_its_stated_scale():
    config = Config(odometry=OdometryConfig(scale=3.7, sensor_rotation_deg=(90, 0, 90)))
    run = flown(config=config, gps=NO_GPS, faults=(OdometryFreeze(start_s=12),))
    assert (len(run.faults), run.times_s[-1] < 13.5) == (1, True)
