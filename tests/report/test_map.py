"""The report of a rendered flight that is given a map."""

import json
import re

import pytest

from companion.config.schema import Config, MapConfig
from companion.replay.session import replay
from companion.report.measures import ate, summarise
from companion.report.trace import Trace
from companion.report.verdict import findings
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.text.tum import read_tum
from tests.report.tracks import START_NS, helix

SCENARIO = {
    "duration_s": 5,
    "route": {"waypoints": [{"up_m": 3}, {"forward_m": 20, "up_m": 3}], "start_in_air": True, "speed_m_s": 1.5},
    "camera": {"facing": "down", "width": 320, "height": 200, "rate_hz": 10},
    "scene": {"boxes": False},
    "gps": {"rate_hz": 0},
}


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    """Its folder and its recording. It starts 2 m along the first flight's line."""
    folder, first = tmp_path_factory.mktemp("flights"), Flight(Scenario.model_validate(SCENARIO), 1)
    revisit = {"revisit": {"scenario": "", "seed": 1, "forward_m": 2}}
    write_flight(first, folder / "first")
    write_flight(Flight(Scenario.model_validate(SCENARIO | revisit), 2, earlier=first), folder / "second")
    replay(AslRecording(folder / "first"), Config(), folder / "mapped", report=False, save_map=folder / "site.map")
    recording = AslRecording(folder / "second")
    replay(recording, Config(map=MapConfig(file=folder / "site.map")), folder / "out")
    return folder / "out", recording


def test_only_the_poses_in_the_maps_frame_count_and_the_jump_into_it_is_no_finding(second):
    out, recording = second
    summary = json.loads((out / "summary.json").read_text())
    assert summary["localised_s"] and summary["ate_m"] < 0.05
    assert ate(read_tum(out / "trajectory.tum"), recording.truth()) > 0.5
    assert "The pose jumped" not in (out / "report.html").read_text()


def test_the_map_its_matches_and_its_cost_are_drawn(second):
    figures = json.loads(re.search('id="figures">(.*?)</script>', (second[0] / "report.html").read_text())[1])
    drawn = {each["name"]: each for figure in figures for each in figure["data"]}
    assert figures[0]["data"][-1]["name"] == "estimate"
    assert {"given keyframes", "matches", "before the map"} <= {each["name"] for each in figures[0]["data"]}
    assert "Map" in drawn["fusing"]["y"] and max(drawn["features matched"]["y"]) > 20 and drawn["map"]["y"]


def test_a_flight_that_is_never_found_in_its_map_is_told_so():
    trace, track = Trace(START_NS, START_NS + 10**9), helix([tenth / 10 for tenth in range(11)])
    trace.add("map", "given keyframes", 1.0, 30)
    (finding,) = findings(trace, summarise(track, None, trace.start_ns, trace.end_ns, 0, []), None)
    assert "never found in the given map" in finding.text and "map.file" in finding.advice.remedy
