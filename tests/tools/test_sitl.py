"""Real PX4 on the real daemon's poses, and the parts of the rig that need no PX4."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from drivers.mavlink.protocol import mavlink
from tests.mavlink.desk import frame, parse
from tools.sitl import missions
from tools.sitl.pilot import MissionError, Pilot
from tools.sitl.px4 import find_build
from tools.sitl.quadrotor import Quadrotor


@pytest.mark.real_time
@pytest.mark.skipif(not os.environ.get("PX4_SITL"), reason="PX4_SITL does not name a PX4 SITL build")
@pytest.mark.parametrize("name", missions.PARAMETERS)
def test_px4_flies_on_our_poses(tmp_path, name):
    outcome = missions.fly(name, find_build(Path(os.environ["PX4_SITL"])), missions.world(320, 15, 0), tmp_path / "out")
    assert outcome.fusion.flag_share > 0.9 and outcome.fusion.fused_share > 0.9
    assert outcome.landing_m < 0.2
    assert 0.2 < outcome.fusion.gps_share < 0.8 if name == "gps-loss" else outcome.hold_m < 0.3


@pytest.mark.parametrize(("says_hil", "sends_controls"), [(False, False), (True, False), (False, True)])
def test_hardware_is_armed_only_in_hitl_mode(says_hil, sends_controls):
    sent = []
    pilot = Pilot(SimpleNamespace(send=sent.append), is_our_process=False)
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
