import random

import pytest
from pymavlink.dialects.v20 import common as mavlink

from drivers.mavlink.connection import Outbox
from tests.mavlink.desk import MemoryPort, parse


def pose(stamp):
    return mavlink.MAVLink_vision_position_estimate_message(stamp, 1, 2, 3, 0, 0, 0)


def command(number):
    return mavlink.MAVLink_command_long_message(1, 1, number, 0, 1, 0, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(("clog", "clogged", "clear"), [("room", 0, 999), ("backlog", 200, 0)])
def test_the_newest_pose_wins(clog, clogged, clear):
    outbox, port = Outbox(), MemoryPort()
    setattr(port, clog, clogged)
    for stamp in range(5):
        outbox.send_pose(pose(stamp), expires_ns=100)
        outbox.flush(port, stamp)
    setattr(port, clog, clear)
    outbox.flush(port, 5)
    assert [message.usec for message in parse(port.written)] == [4]


def test_a_pose_that_waited_too_long_is_dropped():
    outbox, port = Outbox(), MemoryPort()
    outbox.send_pose(pose(1), expires_ns=100)
    outbox.flush(port, 101)
    assert port.written == b""


def test_short_writes_never_interleave_frames():
    outbox, port, rng = Outbox(), MemoryPort(), random.Random(0)
    for step in range(1, 600):
        port.room = rng.randrange(30)
        outbox.send_pose(pose(step), expires_ns=10**6)
        if step % 5 == 0:
            outbox.send_first(mavlink.MAVLink_timesync_message(step, step))
        outbox.flush(port, step)
    messages = parse(port.written)  # raises at any damaged frame
    assert len(messages) > 200
    assert [message.get_seq() for message in messages] == [number % 256 for number in range(len(messages))]


@pytest.mark.parametrize(
    "message",
    [
        command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM),
        command(mavlink.MAV_CMD_DO_SET_MODE),
        mavlink.MAVLink_set_mode_message(1, 1, 1),
        mavlink.MAVLink_param_set_message(1, 1, b"EKF2_EV_CTRL", 3, 6),
    ],
)
def test_nothing_that_commands_the_vehicle_gets_in(message):
    outbox = Outbox()
    for send in outbox.send, outbox.send_first, lambda each: outbox.send_pose(each, 0):
        with pytest.raises(ValueError, match="must not send"):
            send(message)
