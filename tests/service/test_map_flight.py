"""Rendered flights through the flight loop and the real map process. The clock waits for each of its answers."""

import os
import signal
from collections import deque
from contextlib import closing
from functools import cache
from types import SimpleNamespace

import numpy as np
import pymap3d
import pytest

from companion.config.schema import Config
from companion.estimator import Estimator, InlineVision, Wiring
from companion.service.flight_loop import FlightLoop
from companion.service.map_process import MapProcess, MapSetup
from companion.sim.autopilot.pixhawk import received_events, received_poses
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.samples import ImuSample
from tests.mavlink.desk import Desk, S
from tests.waiting import until

LANDED_S, TURNED_S = 2.0, 9.0  # until when it is on the ground, and when it is at the far end of its line


@cache
def flight():
    scenario = {
        "duration_s": 16,
        "route": {"waypoints": [{"up_m": 2.5}, {"forward_m": 6, "up_m": 2.5}, {"up_m": 2.5}], "rest_s": LANDED_S},
        "camera": {"facing": "down", "width": 320, "height": 200, "rate_hz": 10},
        "scene": {"boxes": False},
        "gps": {"horizontal_error_m": 0.05, "vertical_error_m": 0.05},
        "attitude": {"compass_error_deg": 0},
    }
    for waypoint in scenario["route"]["waypoints"]:
        waypoint["yaw_deg"] = 0
    return Flight(Scenario.model_validate(scenario), 1)


@cache
def frames():
    return list(flight().frames())


class PlayedVision(InlineVision):
    """Stands for the vision process."""

    def __init__(self, config, wiring, from_ns):
        super().__init__(config, wiring)
        self._frames = deque(each for each in frames() if each.time_ns >= from_ns)

    def feed(self, sample):
        is_due = isinstance(sample, ImuSample) and self._frames and self._frames[0].time_ns <= sample.time_ns
        return (super().feed(self._frames.popleft()) if is_due else []) + super().feed(sample)

    def poll(self, now_ns):
        return []

    def flush(self, clock, sequence):
        pass


class AwaitedMap(MapProcess):
    is_awaited = True

    def poll(self, now_ns):
        fixes, poll = [], super().poll
        until(lambda: fixes.extend(poll(now_ns)) or not (self.is_busy and self.is_awaited))
        return fixes


class Daemon(Desk):
    def __init__(self, folder, from_s=0.0, gps=False, **map_config):
        from_ns, config = flight().start_ns + round(from_s * S), Config.model_validate({"map": map_config})
        samples = (each for each in flight().autopilot_samples() if each.time_ns >= from_ns)
        super().__init__(samples=samples, gps=gps, firmware="ardupilot", origin=flight().origin)
        self.map = AwaitedMap(MapSetup.of(config.map, folder))
        wiring = Wiring(
            flight().calibration, vision=lambda *args: PlayedVision(*args, from_ns), mapper=lambda _: self.map
        )
        self.estimator, self.close = Estimator(config, wiring), self.map.close
        parts = self.autopilot, self.estimator.vision, self.estimator, SimpleNamespace(remember=lambda _: None)
        self.iterate = FlightLoop(*parts, config.output, lambda: self.now_ns).iterate

    def poses(self):
        return received_poses(self.pixhawk)

    def errors_m(self):
        poses = self.poses()
        true = flight().poses((np.array([each.time_ns for each in poses]) - flight().start_ns) / S).position
        return np.array([each.position for each in poses]) - true


def flown(seconds, *args, **keys):
    with closing(Daemon(*args, **keys)) as daemon:
        daemon.run(seconds)
    return daemon


def test_a_daemon_that_is_rebooted_in_the_air_sends_poses_only_in_the_flights_frame(tmp_path):
    before, after = flown(TURNED_S, tmp_path), flown(5.5, tmp_path, TURNED_S)
    assert np.linalg.norm(after.errors_m() - before.errors_m()[-1], axis=1).max() < 0.15


def test_a_rebooted_daemon_that_is_not_found_in_the_map_sends_poses_in_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr("companion.service.flight_loop._LONGEST_SEARCH_NS", S)
    (tmp_path / ".resume.map").write_bytes(b"damaged")
    assert flown(5, tmp_path, TURNED_S).poses()


def test_a_map_made_under_gps_gives_a_flight_without_it_its_origin_and_its_first_pose(tmp_path):
    first = flown(TURNED_S, tmp_path, gps=True, save=tmp_path / "site.map")
    (elsewhere := tmp_path / "logs").mkdir()
    with closing(Daemon(elsewhere, TURNED_S, file=tmp_path / "site.map", required=True)) as second:
        reasons = set()
        for _ in range(65):
            second.run(0.1)
            reasons.add(second.estimator.waiting_for)
    assert "not yet found in the map" in reasons
    assert np.linalg.norm(pymap3d.geodetic2ned(*second.pixhawk.origin, *first.pixhawk.origin)) < 0.02
    assert np.linalg.norm(second.errors_m() - first.errors_m()[-1], axis=1).max() < 0.3


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_fault_of_the_map_process_changes_no_pose(tmp_path, monkeypatch, fault):
    monkeypatch.setattr("companion.service.map_process._CLOSING_S", 0.0)
    with closing(Daemon(tmp_path)) as daemon:
        daemon.run(3)
        assert daemon.map.state.keyframes
        os.kill(daemon.map.pid, fault)
        daemon.map.is_awaited = fault == signal.SIGKILL
        daemon.run(2)
    sound = flown(5, tmp_path)
    assert [each.time_ns for each in daemon.poses()] == [each.time_ns for each in sound.poses()]
    np.testing.assert_array_equal(daemon.errors_m(), sound.errors_m())
    has_heard = "Map process died: restarting it" in [each.text for each in received_events(daemon.pixhawk)]
    assert has_heard == (fault == signal.SIGKILL)
