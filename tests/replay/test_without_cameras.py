"""Whole replays by GPS and outside odometry."""

import json
from itertools import takewhile

import numpy as np
import pytest

from companion.config.schema import Config
from companion.replay import replay
from companion.replay.drops import parse_drop
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario, load_scenario
from drivers.errors import InputError
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.opening import open_recording
from drivers.recordings.text.tum import read_tum, write_tum
from drivers.samples import NS_PER_S, OriginSample, Trajectory
from tests.recordings.logs import tlog


@pytest.fixture(scope="module")
def flight():
    settings = load_scenario("demo").model_dump() | {"duration_s": 20, "imu": {"rate_hz": 100}}
    settings["gps"] |= {"horizontal_error_m": 0.2, "vertical_error_m": 0.3}
    return Flight(Scenario.model_validate(settings), 1)


@pytest.fixture(scope="module")
def folder(flight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    with AslWriter(folder, flight.calibration) as writer:
        writer.write_truth(flight.truth())
        for sample in flight.autopilot_samples():
            writer.write(sample)
    return folder


def test_a_file_of_unknown_scale_is_scaled_and_smoothed(flight, folder, tmp_path):
    truth, out, shares = flight.truth(), tmp_path / "out", []
    track = Trajectory(truth.times_ns[::10], truth.positions[::10] / 4, truth.quaternions[::10])
    write_tum(tmp_path / "slam.tum", track)
    options = {"report": False, "progress": shares.append, "odometry_file": tmp_path / "slam.tum"}
    summary = replay(open_recording(folder), Config(), out, smooth=True, **options)
    assert summary == json.loads((out / "summary.json").read_text())
    assert summary["scale"] == pytest.approx(4, rel=0.1) and summary["frames"] == 0
    assert summary["smoothed_ate_m"] < 0.3 and summary["ate_m"] < 0.4 and summary["coverage"] > 0.7
    assert list(summary["origin"].values()) == pytest.approx(flight.origin, abs=2) and len(summary["origin"]) == 3
    assert len(read_tum(out / "smoothed.tum").times_ns) > 20
    assert len(shares) > 100 and shares == sorted(shares) and shares[-1] == 1

    summary = replay(open_recording(folder), Config(), out, [parse_drop("imu:1..")], **options)
    assert not (out / "smoothed.tum").exists() and "smoothed_ate_m" not in summary


def test_a_log_is_replayed_by_gps_about_the_autopilots_origin(flight, tmp_path):
    latitude, longitude, altitude = flight.origin
    origin = OriginSample(flight.start_ns, latitude, longitude, altitude - 30)
    samples = takewhile(lambda each: each.time_ns < flight.start_ns + 10 * NS_PER_S, flight.autopilot_samples())
    (tmp_path / "link.tlog").write_bytes(tlog([origin, *samples]))
    summary = replay(open_recording(tmp_path / "link.tlog"), Config(), tmp_path / "out")
    assert summary["origin"] == pytest.approx({"lat": latitude, "lon": longitude, "alt": altitude - 30}, abs=1e-7)
    assert summary["scale"] is None and "ate_m" not in summary
    estimate, truth = read_tum(tmp_path / "out/trajectory.tum"), flight.truth()
    true = truth.positions[np.searchsorted(truth.times_ns, estimate.times_ns[-1])]
    np.testing.assert_allclose(estimate.positions[-1], true - [0, 0, 30], atol=1.5)


def test_results_never_replace_the_odometry_file(flight, folder, tmp_path):
    write_tum(tmp_path / "trajectory.tum", flight.truth())
    with pytest.raises(InputError, match="would replace this file"):
        replay(open_recording(folder), Config(), tmp_path, odometry_file=tmp_path / "trajectory.tum")
