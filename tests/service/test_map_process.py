"""The real map process, on a fake clock and with snapshots that need no odometry."""

import os
import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest

from companion.config.schema import MapConfig
from companion.mapping.file import read_map
from companion.service.map_process import MapProcess, MapSetup
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from companion.sim.sensors.snapshots import simulated_snapshots
from drivers.samples import LandedSample, LandedState
from tests.mavlink.desk import S
from tests.waiting import until

ON_GROUND, IN_AIR = LandedState.ON_GROUND, LandedState.IN_AIR


@pytest.fixture(scope="module")
def snapshots():
    scenario = {
        "duration_s": 5,
        "route": {"waypoints": [{"up_m": 3}, {"forward_m": 20, "up_m": 3}], "start_in_air": True},
        "camera": {"facing": "down", "width": 320, "height": 200},
        "scene": {"boxes": False},
    }
    return list(simulated_snapshots(Flight(Scenario.model_validate(scenario), 1)))


class Driven(MapProcess):
    def __init__(self, folder, landed=ON_GROUND, **config):
        super().__init__(MapSetup.of(MapConfig(**config), folder))
        self.now_ns, self.fixes, self.said = 100 * S, [], []
        self.watch([LandedSample(S, landed)])
        self.step()

    def step(self, by_ns=0):
        self.now_ns += by_ns
        self.fixes += self.poll(self.now_ns)
        self.said += [event.text for event in self.take_events()]
        return self

    def fly(self, snapshots):
        for each in snapshots:
            self.add(*each)
            until(lambda: not self.step().is_busy)
        return self.state


def flown(folder, snapshots, landed=ON_GROUND, **config):
    with closing(Driven(folder, landed, **config)) as process:
        process.fly(snapshots)
    return process


def test_a_dead_or_hung_process_is_replaced_and_goes_on_with_the_flights_map(tmp_path, snapshots):
    with closing(Driven(tmp_path)) as process:
        assert process.fly(snapshots).keyframes > 3
        assert os.getpriority(os.PRIO_PROCESS, process.pid) >= 15
        until((tmp_path / ".resume.map").exists)  # though no more snapshots come
        pids = [process.pid]
        os.kill(process.pid, signal.SIGKILL)
        until(lambda: process.step().pid is None)
        assert process.step(S).fly(snapshots[:1]).given_keyframes

        pids.append(process.pid)
        os.kill(process.pid, signal.SIGSTOP)
        for each in snapshots * 20:  # far more than its socket holds
            process.add(*each)
            process.step()
        assert process.step(61 * S).pid is None
        assert process.step(S).fly(snapshots[:1]).given_keyframes
        pids.append(process.pid)
    assert process.said == ["Map process died: restarting it", "Map process hangs: restarting it"]
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids)


@pytest.mark.parametrize("command", [[sys.executable, "-c", ""], ["/no/such/program"]])
def test_restarts_slow_down(tmp_path, command):
    with closing(MapProcess(MapSetup.of(MapConfig(), tmp_path), command)) as process:
        for second in range(100, 160):
            until(lambda: process.poll(second * S) or process.pid is None)  # noqa: B023
        assert len(process.take_events()) == 6


def test_only_a_daemon_that_starts_in_the_air_resumes(tmp_path, snapshots):
    flown(tmp_path, snapshots)
    with closing(Driven(tmp_path, IN_AIR)) as rebooted:
        assert rebooted.fly(snapshots).inliers and not rebooted.step(2 * S).state.inliers
    assert rebooted.fixes and all(each.is_in_given_map for each in rebooted.fixes)

    with closing(Driven(tmp_path)) as next_flight:
        next_flight.watch([LandedSample(2 * S, IN_AIR)])  # one camera gives its first snapshot after take-off
        assert not next_flight.fly(snapshots[:1]).given_keyframes


def test_a_saved_map_is_resumed_only_by_the_flight_that_saved_it(tmp_path, snapshots):
    given, saved = tmp_path / "given.map", tmp_path / "saved.map"
    flown(tmp_path, snapshots[:6], save=given)
    content, size = given.read_bytes(), len(read_map(given).keyframes)
    flown(tmp_path, snapshots, file=given, save=saved)
    assert given.read_bytes() == content
    assert flown(tmp_path, snapshots[:1], IN_AIR, file=given, save=saved).state.given_keyframes > size

    flown(tmp_path, snapshots[:1], file=given, save=saved)  # not yet found in the map, so it saves nothing
    assert flown(tmp_path, snapshots[:1], IN_AIR, file=given, save=saved).state.given_keyframes == size


def test_a_faulty_stretch_leaves_the_saved_map_though_vision_never_returns(tmp_path, snapshots):
    with closing(Driven(tmp_path, save=tmp_path / "site.map")) as process:
        made = process.fly(snapshots).keyframes
        process.withdraw(snapshots[3][0].time_ns)
    assert 0 < len(read_map(tmp_path / "site.map").keyframes) < made - 1


def test_a_map_that_cannot_be_saved_leaves_the_last_one_and_is_announced(tmp_path, snapshots):
    path = tmp_path / "site.map"
    flown(tmp_path, snapshots[:6], save=path)
    content = path.read_bytes()
    (tmp_path / ".site.map.partial").mkdir()
    with closing(Driven(tmp_path, save=path)) as process:
        process.fly(snapshots)
        until(lambda: process.fly(snapshots[-1:]) and process.said)
    assert process.said == [f"Map not saved: {path}: the map cannot be written: Is a directory."]
    assert path.read_bytes() == content


def test_a_map_that_is_damaged_after_the_start_is_not_replaced(tmp_path, snapshots):
    path = tmp_path / "site.map"
    flown(tmp_path, snapshots[:6], save=path)
    with closing(Driven(tmp_path, LandedState.UNKNOWN, file=path, save=True)) as process:
        path.write_bytes(content := path.read_bytes()[:-100])
        assert process.fly(snapshots).keyframes
    assert [text.partition(":")[0] for text in process.said] == ["Map not used"]
    assert path.read_bytes() == content
