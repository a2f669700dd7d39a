"""Real autopilots on the real daemon's poses, and the parts of the rig that need none."""

import os
from dataclasses import astuple
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from drivers.errors import InputError
from drivers.mavlink.protocol import mavlink
from tests.mavlink.desk import frame, parse
from tools.sitl import missions
from tools.sitl.map_log import MapLog, map_outcome
from tools.sitl.pilot import MissionError, Px4Pilot
from tools.sitl.quadrotor import Quadrotor
from tools.sitl.rig import find_build


def flown(variable, name, out):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} does not name a SITL build")
    return missions.fly(name, find_build(Path(os.environ[variable])), missions.world(320, 15, 0), out / "out")


@pytest.mark.real_time
@pytest.mark.parametrize("name", [each for each in missions.MISSIONS if each not in missions.MAP_MISSIONS])
@pytest.mark.parametrize("variable", ["PX4_SITL", "ARDUPILOT_SITL"])
def test_the_autopilot_flies_on_our_poses(tmp_path, variable, name):
    outcome = flown(variable, name, tmp_path)
    assert outcome.fusing_share > 0.9 and outcome.fusion.fused_share > 0.9 and not outcome.fusion.failsafes
    assert outcome.landing_m < 0.2
    assert 0.2 < outcome.fusion.gps_share < 0.8 if name == "gps-loss" else outcome.hold_m < 0.3
    assert (outcome.warnings or name == "square") and not outcome.poses_on_radio


@pytest.mark.real_time
@pytest.mark.parametrize("name", missions.MAP_MISSIONS)
def test_px4_flies_through_a_loop_and_a_relocalisation(tmp_path, name):
    outcome = flown("PX4_SITL", name, tmp_path)
    assert max(outcome.map.loop_error_m, outcome.map.found_error_m) < missions.MAP_ERROR_TARGET_M
    assert outcome.step_m < 1 and outcome.landing_m < 0.3  # the gusts alone move the landing by 0.2 m


def test_the_maps_errors_are_in_the_frame_from_before_the_loop():
    times_s = np.arange(0, 30, 0.1)
    truth = np.column_stack([times_s, np.cos(times_s), np.sin(times_s), 0 * times_s])
    sent = truth[:, [0, 2, 1, 3]] * [1, -1, 1, 1]  # a quarter turn
    sent[:, 3] += np.select([times_s > 21.5, times_s > 16, times_s > 10.5], [0.1, 2.0, 0.05])
    fixes = [
        SimpleNamespace(time_ns=time_s * 10**9, keyframe_ns=keyframe_s * 10**9, is_first=True)
        for time_s, keyframe_s in ((10, 1), (20, 19), (21, 2))
    ]
    assert astuple(map_outcome(MapLog(fixes, sent.tolist()), truth, (15, 18))) == pytest.approx((10, 0.05, 3, 2, 0.1))


def test_a_build_is_found_from_its_program_or_its_source_tree(tmp_path):
    (program := tmp_path / "build/sitl/bin/arducopter").parent.mkdir(parents=True)
    with pytest.raises(InputError, match="bin/arducopter"):
        find_build(tmp_path)
    program.touch()
    assert find_build(tmp_path) == find_build(program) == tmp_path / "build/sitl"


@pytest.mark.parametrize(("says_hil", "sends_controls"), [(False, False), (True, False), (False, True)])
def test_hardware_is_armed_only_in_hitl_mode(says_hil, sends_controls):
    sent = []
    pilot = Px4Pilot(SimpleNamespace(send=sent.append), is_our_process=False)
    mode = mavlink.MAV_MODE_FLAG_HIL_ENABLED * says_hil
    messages = [
        mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_PX4, mode, 0, 3, 3),
        mavlink.MAVLink_local_position_ned_message(*[0] * 7),
        *[mavlink.MAVLink_hil_actuator_controls_message(0, [0] * 16, 0, 0)] * sends_controls,
    ]
    for message in parse(b"".join(map(frame, messages))):
        pilot.receive(message)
    with pytest.raises(MissionError, match="not in HITL mode"):
        next(pilot.arm())
    assert not sent


def test_the_quadrotor_stands_and_answers_its_motors_as_px4_expects():
    quadrotor = Quadrotor(0.0, np.random.default_rng(0))
    for _ in range(250):
        quadrotor.step(np.zeros(4), 0.004)
    np.testing.assert_allclose([quadrotor.position, quadrotor.specific_force], [[0, 0, 0], [0, 0, -9.80665]], atol=1e-6)
    quadrotor.position = np.array([0, 0, -5.0])
    for _ in range(25):
        quadrotor.step(np.array([0.1, 0, 0, 0]), 0.004)
    assert np.sign(quadrotor.angular_velocity).tolist() == [
        -1,
        1,
        1,
    ]  # front right: left wing down, nose up, nose right
