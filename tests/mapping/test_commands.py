"""Two rendered flights over one site, from `sim` to `map export`."""

import json
import shutil
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.geometry.earth import Place
from companion.mapping.file import read_map
from companion.sim.flight import Flight
from companion.sim.scenario import load_scenario
from drivers.recordings.text.tum import read_tum
from tests.commands import run_companion
from tests.mapping.test_file import STORED

pytestmark = pytest.mark.xdist_group("map-commands")

CAMERA = "camera: {facing: down, width: 320, height: 200, rate_hz: 10}\n"
FIRST = """
duration_s: 19
scene: {boxes: false}
attitude: {compass_error_deg: 0, wander_deg: 0}
route: {rest_s: 1.5, speed_m_s: 2.5, climb_m_s: 2, land: false, waypoints: [
  {up_m: 2.5, yaw_deg: 0}, {forward_m: 7, up_m: 2.5, yaw_deg: 0}, {forward_m: 4, right_m: 6, up_m: 2.5, yaw_deg: 0},
  {up_m: 2.5, yaw_deg: 0}]}
"""
SECOND = """
duration_s: 10
revisit: {scenario: first.yaml, seed: 1, forward_m: 4, right_m: -6}
light: {gain: 0.6, shade: 0.3}
gps: {rate_hz: 0}
attitude: {compass_error_deg: 20}
route: {rest_s: 1.5, speed_m_s: 2, climb_m_s: 2, land: false, waypoints: [
  {up_m: 3, yaw_deg: 0}, {right_m: 6, up_m: 3}, {forward_m: 3, right_m: 7, up_m: 3}]}
"""


def companion(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


def replay(recording, out, *options):
    companion("replay", recording, "--out", out, "--no-report", *options)
    return json.loads((out / "summary.json").read_text())


def errors_m(flight, path, after_s=0.0):
    track = read_tum(path)
    times_s = (track.times_ns - flight.start_ns) / 1e9
    return np.linalg.norm(track.positions - flight.poses(times_s).position, axis=1)[times_s > after_s]


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder, flights = tmp_path_factory.mktemp("site"), {}
    for seed, (name, text) in enumerate({"first": FIRST, "second": SECOND}.items(), 1):
        (scenario := folder / f"{name}.yaml").write_text(CAMERA + text)
        companion("sim", scenario, "--seed", seed, "--out", folder / name)
        flights[name] = Flight(load_scenario(str(scenario)), seed)
    options = "--save-map", folder / "site.map", "--drop", "gps", "--smooth"
    yield SimpleNamespace(folder=folder, summary=replay(folder / "first", folder / "out", *options), **flights)
    shutil.rmtree(folder)


def test_a_loop_is_closed_and_smoothed(flown):
    assert flown.summary["loops"] == [pytest.approx(15.5, abs=1)] and flown.summary["localised_s"] is None
    assert errors_m(flown.first, flown.folder / "out/trajectory.tum")[-1] < 0.05
    assert errors_m(flown.first, flown.folder / "out/smoothed.tum").max() < 0.15  # the seeds give 0.07 to 0.11


def test_a_second_flight_takes_the_frame_of_the_first_and_extends_its_map(flown, tmp_path):
    options = "--map", flown.folder / "site.map", "--save-map", tmp_path / "more.map", "--smooth"
    found_s = replay(flown.folder / "second", tmp_path, *options)["localised_s"]
    assert 6 < found_s < 9.5 and errors_m(flown.second, tmp_path / "trajectory.tum")[0] > 5
    assert errors_m(flown.second, tmp_path / "trajectory.tum", found_s + 0.2).max() < 0.15
    assert errors_m(flown.second, tmp_path / "smoothed.tum").max() < 0.25
    before, after = read_map(flown.folder / "site.map"), read_map(tmp_path / "more.map")
    assert after.flights == 2 and len(after.keyframes) > len(before.keyframes)


def test_a_required_map_holds_poses_back_and_replay_is_repeatable(flown, tmp_path):
    options = "--map", flown.folder / "site.map", "--set", "map.required=true"
    tracks = [tmp_path / name / "trajectory.tum" for name in ("one", "other")]
    for track in tracks:
        replay(flown.folder / "second", track.parent, *options)
    assert tracks[0].read_bytes() == tracks[1].read_bytes() and errors_m(flown.second, tracks[0]).max() < 0.15


def test_a_map_made_under_gps_gives_a_flight_without_it_its_place_on_the_earth(flown, tmp_path):
    replay(flown.folder / "first", tmp_path, "--save-map", tmp_path / "site.map")
    origin = replay(flown.folder / "second", tmp_path, "--map", tmp_path / "site.map")["origin"]
    assert np.linalg.norm(Place(*flown.first.origin).offset_of(Place(*origin.values()))[:2]) < 3


def test_other_ground_warns_and_a_disabled_map_does_nothing(flown, tmp_path, caplog):
    assert replay(flown.folder / "second", tmp_path, "--map", STORED)["localised_s"] is None
    assert "not found in this map" in caplog.text
    assert replay(flown.folder / "first", tmp_path, "--drop", "gps", "--set", "map.enabled=false")["loops"] == []


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--map", "absent.map"], "no such file"),
        (["--map", "first.yaml"], "does not begin as a map"),
        (["--save-map", "first.yaml"], "It is not replaced"),
        (["--save-map", "new.map", "--set", "map.enabled=false"], "map.enabled is set to false"),
        (["--save-map", "new.map", "--drop", "camera"], "no map can be made"),
        (["--set", "map.required=true"], "Set map.file"),
    ],
)
def test_bad_options_are_refused_before_any_result_is_touched(flown, options, reason):
    result = run_companion("replay", "second", "--out", "out", *options, cwd=flown.folder)
    assert result.returncode == 2 and reason in " ".join(result.stderr.split())
    assert json.loads((flown.folder / "out/summary.json").read_text()) == flown.summary


def test_info_describes_a_map():
    lines = dict(line.split(maxsplit=1) for line in companion("map", "info", STORED).splitlines())
    assert (lines["Version"], lines["Keyframes"], lines["Landmarks"]) == ("1", "3", "360")
    assert lines["Origin"].startswith("47")


def test_export_puts_the_landmarks_on_the_ground_and_the_keyframes_on_the_earth(flown, tmp_path):
    companion("map", "export", flown.folder / "site.map", "--out", tmp_path / "site.ply")
    header, _, data = (tmp_path / "site.ply").read_bytes().partition(b"end_header\n")
    points = np.frombuffer(data, [("position", "<f4", 3), ("colour", "u1", 3)])["position"]
    assert f"element vertex {len(points)}".encode() in header and len(points) > 1000
    assert np.median(np.abs(points[:, 2] - flown.first.aircraft.ground_down_m)) < 0.08

    companion("map", "export", STORED, "--out", tmp_path / "both")
    line = ElementTree.parse(tmp_path / "both/map.kml").findtext(".//{*}LineString/{*}coordinates")
    places = np.array([each.split(",") for each in line.split()], float)
    assert np.allclose(places[:, :2], [8, 47], atol=1e-4) and len(places) == 3 and (tmp_path / "both/map.ply").exists()


def test_a_map_with_no_origin_has_no_kml(flown, tmp_path):
    result = run_companion("map", "export", flown.folder / "site.map", "--out", tmp_path / "site.kml")
    assert result.returncode == 2 and "no origin" in " ".join(result.stderr.split())
