"""One short rendered flight through the real daemon, by the demo's own steps. Nothing here is timed."""

import json

import numpy as np
import pytest

from companion.sim.autopilot.pixhawk import received_events, received_poses
from companion.sim.autopilot.rig import DaemonError
from companion.sim.demo import Demo
from companion.sim.flight import Flight
from companion.sim.scenario import GpsSettings, load_scenario
from drivers.recordings.text.tum import read_tum
from tests.cameras.folders import write_folder

pytestmark = pytest.mark.real_time


def short_flight(duration_s):
    # Poses are about the autopilot's origin, so they are no nearer the truth than the GPS is.
    gps = GpsSettings(horizontal_error_m=0.05, vertical_error_m=0.05)
    changes = {"duration_s": duration_s, "heading_deg": 135.0, "gps": gps}
    return Flight(load_scenario("demo").model_copy(update=changes), 1)


def test_the_autopilot_receives_the_true_pose(tmp_path):
    flight, out = short_flight(7.0), tmp_path / "odd: #name"
    demo = Demo(flight, out)
    demo.render(lambda _: None)
    pixhawk = demo.fly(lambda _: None)
    summary = demo.write_results(pixhawk)

    poses, truth = received_poses(pixhawk), flight.truth()
    # A starved machine may lose tracking, and what follows a restart is no longer about the start.
    unbroken = sum(pose.reset_counter == poses[0].reset_counter for pose in poses)
    estimate = read_tum(out / "trajectory.tum")
    nearest = np.searchsorted(truth.times_ns[:-1], estimate.times_ns[:unbroken])
    assert np.median(np.linalg.norm(estimate.positions[:unbroken] - truth.positions[nearest], axis=1)) < 0.3
    alike = np.abs((estimate.quaternions[:unbroken] * truth.quaternions[nearest]).sum(1))
    assert np.degrees(2 * np.arccos(alike.clip(max=1))).max() < 6

    assert "Vision tracking started" in [event.text for event in received_events(pixhawk)]
    assert pixhawk.round_trips
    assert json.loads((out / "summary.json").read_text()) == summary
    assert summary["poses"] == len(estimate.times_ns)
    assert "Vision tracking started" in demo.report_path.read_text()
    assert int((out / ".reset-counter").read_text()) in range(256)


def test_a_flight_with_no_poses_fails_with_the_daemons_reason(tmp_path):
    write_folder(tmp_path, [10**18]).rename(tmp_path / "flight")
    with pytest.raises(DaemonError, match=r"(?s)received no pose.*boot clock reads"):
        Demo(short_flight(2.0), tmp_path).fly(lambda _: None)
