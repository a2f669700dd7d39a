"""Readers of a daemon's poses: on a server that the test drives, and on the real daemon."""

import json
import runpy
import select
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import companion
from companion.config import places
from companion.service.local_sockets import PoseServer, read_status
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from drivers.flightlog.topics import LoggedPose
from drivers.recordings.logs.own import OwnLog
from tests.sim.flights import fly
from tests.waiting import until

EXAMPLES = Path(__file__).parents[2] / "examples"
NOSE_EAST = np.array([0, 0, 0.5**0.5, 0.5**0.5])


def pose_at(time_ns):
    covariance = np.diag([1.0, 2, 3, 4, 5, 6])
    covariance[0, 5] = covariance[5, 0] = 0.5
    return companion.Pose(time_ns, np.array([1.0, 2, -3]), NOSE_EAST, np.array([1.0, 4, -0.5]), covariance, 7)


@pytest.fixture
def config_file(tmp_path):
    (file := tmp_path / "config.yaml").write_text(f"log: {{directory: {json.dumps(str(tmp_path))}}}\n")
    return file


@pytest.fixture
def config(config_file):
    return companion.load_config(config_file)


def subscribed(config):
    try:
        return companion.subscribe(config)
    except companion.InputError:
        return None


@pytest.fixture
def server(config):
    with closing(PoseServer(config.log.directory)) as server:
        until(lambda: subscribed(config))
        until(server.has_readers)
        server.send(pose_at(0))  # which shows that the reader above has left
        assert not server.has_readers()
        yield server


def test_without_a_daemon_it_says_so(config_file, monkeypatch, tmp_path):
    monkeypatch.setattr(places, "SERVICE_CONFIG", config_file)
    for is_left_over in False, True:
        if is_left_over:
            (tmp_path / ".poses").touch()
        with pytest.raises(companion.InputError, match=f"No daemon is running with log.directory {tmp_path}"):
            companion.subscribe()


def test_every_reader_gets_the_pose_whole_until_the_daemon_stops(server, config):
    readers = [companion.subscribe(config) for _ in range(20)]
    assert server.has_readers() and (config.log.directory / ".poses").stat().st_mode & 0o777 == 0o660
    server.send(sent := pose_at(2**60 + 1))
    for pose in map(next, readers):
        assert (pose.time_ns, pose.reset_counter) == (sent.time_ns, 7)
        for name in "position", "quaternion_xyzw", "velocity", "covariance":
            assert_array_equal(getattr(pose, name), getattr(sent, name))
    server.close()
    assert not any(map(list, readers)) and not (config.log.directory / ".poses").exists()


def test_a_reader_that_never_reads_holds_up_nobody_and_resumes_with_fresh_poses(server, config, monkeypatch):
    now_ns = 0
    monkeypatch.setattr(time, "monotonic_ns", lambda: now_ns)
    stalled, quick, leaving = (companion.subscribe(config) for _ in range(3))
    assert server.has_readers()
    for number in range(3000):
        server.send(pose_at(number))
        assert next(quick).time_ns == number
        if number == 5:
            next(leaving)
            leaving.close()
    assert [next(stalled).time_ns for _ in range(80)] == list(range(80))
    now_ns = 2 * 10**9
    server.send(pose_at(3000))
    assert next(stalled).time_ns == 3000


def test_a_reader_too_many_is_told_and_gets_in_once_another_leaves(server, config):
    readers = [companion.subscribe(config) for _ in range(65)]
    for _ in range(2):
        server.admit_waiting()
    with pytest.raises(companion.InputError, match="already has 64 readers"):
        next(readers.pop())
    del readers[0]
    late = companion.subscribe(config)
    server.admit_waiting()
    server.send(pose_at(1))
    assert next(late).time_ns == 1


def test_a_second_daemon_leaves_the_socket_to_the_first(server, config, caplog):
    PoseServer(config.log.directory).close()
    until(lambda: "another daemon" in caplog.text)
    assert subscribed(config)


@pytest.mark.real_time
def test_the_real_daemon_gives_what_it_sends_to_readers_and_to_status(config, tmp_path):
    flight, outputs = fly(duration_s=5), []
    pixhawk = Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(origin=flight.origin))
    received, settings = [], ["output.only_source=true", "log.min_free_mb=0"]
    with ExitStack() as stack:
        rig = stack.enter_context(DaemonRig(stack.enter_context(closing(PseudoTerminal())), None, tmp_path, settings))
        stalled = until(lambda: subscribed(config))
        pool = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(rig.stop)
        pool.submit(received.extend, companion.subscribe(config))

        def ask_once():
            if received and not outputs and (output := read_status(tmp_path)["output"])["rate_hz"]:
                outputs.append(output)

        rig.fly(pixhawk, ask_once)
    stalled.close()

    logged = OwnLog(tmp_path / "flight-00001.mcap").outputs()
    sent = {each.time_ns: each for each in logged if isinstance(each, LoggedPose) and each.is_sent}
    assert len(received) > 10 and [each.time_ns for each in received] == list(sent)
    for pose in received:
        assert_array_equal(pose.position, sent[pose.time_ns].position)
        assert_allclose(np.sqrt(pose.covariance.diagonal()), sent[pose.time_ns].deviations[[6, 7, 8, 0, 1, 2]])
        assert pose.reset_counter == sent[pose.time_ns].reset_counter
    (pose,) = (each for each in received if each.time_ns == outputs[0]["time_ns"])
    assert_array_equal(outputs[0]["velocity_m_s"], pose.velocity)
    assert_array_equal(outputs[0]["quaternion_xyzw"], pose.quaternion_xyzw)
    assert_allclose(outputs[0]["attitude_deg"], Rotation.from_quat(pose.quaternion_xyzw).as_euler("xyz", degrees=True))


def start_example(name, config_file, server):
    process = subprocess.Popen([sys.executable, EXAMPLES / name, config_file], stdout=subprocess.PIPE, text=True)
    until(lambda: server.has_readers() or process.poll() is not None)
    return process


def test_the_live_example_prints_poses_until_the_daemon_stops(server, config_file):
    with start_example("read_live_poses.py", config_file, server) as example, closing(server):
        until(lambda: server.send(pose_at(12 * 10**9)) or select.select([example.stdout], [], [], 0.05)[0])
        assert example.stdout.readline() == "12.000 s: N 1.00 E 2.00 D -3.00 +/- 2.45 m\n"
    assert example.returncode == 0


def test_the_ros_example_converts_to_enu_and_flu():
    position, orientation, linear = (SimpleNamespace() for _ in range(3))
    message = SimpleNamespace(
        header=SimpleNamespace(),
        pose=SimpleNamespace(pose=SimpleNamespace(position=position, orientation=orientation)),
        twist=SimpleNamespace(twist=SimpleNamespace(linear=linear)),
    )
    fill = runpy.run_path(str(EXAMPLES / "publish_to_ros2.py"))["fill"]
    fill(message, pose_at(0))
    assert vars(position) == {"x": 2, "y": 1, "z": 3}
    assert abs(orientation.w) == pytest.approx(1)  # to ROS, a nose that points east has no yaw
    assert vars(linear) == pytest.approx({"x": 4, "y": 1, "z": 0.5})  # flying east, with north on its left
    covariance = np.reshape(message.pose.covariance, (6, 6))
    assert covariance.diagonal().tolist() == [2, 1, 3, 5, 4, 6] and covariance[1, 5] == -0.5

    # Nose north and 10 degrees up, right wing 20 degrees down. In ROS, a positive pitch lowers the nose.
    attitude = Rotation.from_euler("xyz", [20, 10, 0], degrees=True).as_quat()
    fill(message, replace(pose_at(0), quaternion_xyzw=attitude))
    in_ros = Rotation.from_quat([getattr(orientation, axis) for axis in "xyzw"])
    assert_allclose(in_ros.as_euler("xyz", degrees=True), [20, -10, 90])


def test_the_ros_example_publishes(server, config_file, monkeypatch):
    rclpy, messages = pytest.importorskip("rclpy"), pytest.importorskip("nav_msgs.msg")
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", "1")
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    rclpy.init()
    try:
        node, heard = rclpy.create_node("listener"), []
        node.create_subscription(messages.Odometry, "/companion/odometry", heard.append, 10)
        with start_example("publish_to_ros2.py", config_file, server), closing(server):
            until(lambda: server.send(pose_at(1)) or rclpy.spin_once(node, timeout_sec=0.05) or heard)
    finally:
        rclpy.try_shutdown()
    assert (heard[0].pose.pose.position.x, heard[0].child_frame_id) == (2, "base_link")
