"""Faults are flown, and the report must name them, and nothing else."""

import re
from html import unescape

import pytest

from companion.config.schema import Config
from companion.replay import session
from companion.sim.export import write_flight
from companion.sim.scenario import Route, Waypoint
from drivers.recordings.opening import open_recording
from tests.sim.flights import fly

ROUTE = Route(
    rest_s=1,
    land=False,
    waypoints=(
        Waypoint(up_m=1.5),
        Waypoint(forward_m=5, right_m=-2, up_m=3, yaw_deg=60),
        Waypoint(forward_m=9, right_m=6, up_m=2),
    ),
)


def report_of(tmp_path, recording=None, **changes):
    if not recording:
        camera = {"width": 256, "height": 160, "rate_hz": 10, "facing": "down"}
        write_flight(
            fly(**{"duration_s": 14, "route": ROUTE, "camera": camera} | changes), recording := tmp_path / "flight"
        )
    session.replay(open_recording(recording), Config(), tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text().partition("<script")[0]
    return [unescape(each) for each in re.findall("<b>(.*?)</b>", page)], page


def test_a_sound_flight_has_no_finding(tmp_path):
    found, page = report_of(tmp_path)
    assert found == [] and "Nothing went wrong." in page and page.count("<figure") == 4


def test_each_fault_is_named_with_its_time(tmp_path):
    faults = [
        {"kind": "gps_jump", "start_s": 5, "duration_s": 3, "north_m": 20},
        {"kind": "camera_blackout", "start_s": 9, "duration_s": 1.5},
        {"kind": "vibration", "start_s": 12, "accel_m_s2": 7},
    ]
    found, page = report_of(tmp_path, faults=faults, rig_errors={"time_offset_s": -0.038})
    expected = [
        r"Camera stamps are 3[5-9] ms late.*",
        r"GPS was rejected for [23]\.\d s from 5 s\.",
        r".* first found at (9|10) s\.",
        r"Vibration .* 1[23] s\.",
    ]
    assert len(found) == len(expected) and all(any(re.fullmatch(one, each) for each in found) for one in expected), (
        found
    )
    assert re.search(r"poor_view</code>.{0,200}The odometry was lost for 1\.\d s from 9 s: too few features", page)
    assert re.search(r'class="fault".{0,99999}?>9\.0 s</button> Lost: too few features', page)


def test_a_gap_in_the_poses_is_one_finding_with_its_cause(tmp_path):
    faults = [{"kind": "dropped_frames", "start_s": 5, "duration_s": 2.5}]
    found, page = report_of(tmp_path, duration_s=10, faults=faults, gps={"rate_hz": 0})
    assert len(found) == 1 and re.search(r"There was no pose for \d\.\d s from 6 s: no frames\.", page)
    assert "before the next flight" in page and "cable" in page


@pytest.mark.parametrize("name", ["euroc_mh05_mono"])
def test_a_sound_real_flight_has_no_finding(tmp_path, shared_data, name):
    assert report_of(tmp_path, shared_data / name)[0] == []
