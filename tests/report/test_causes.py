"""One table of causes, and one finding in the report for each that is found."""

import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from companion.causes import CAUSES, note_cause, with_remedy
from companion.report.measures import summarise
from companion.report.trace import Trace
from companion.report.verdict import findings, headline
from drivers.samples import Event, FindingCode
from tests.report.tracks import START_NS, helix

LENGTH_S = 60


def at(time_s, text, code=None, severity="warning"):
    return Event(START_NS + round(time_s * 1e9), severity, text, code)


def found_in(events=(), outages=(), resets_s=(), rejected_s=(0, 0), why_rejected="", length_s=LENGTH_S):
    """Each outage is its start, its end and its reason. In it the odometry is lost, and a second later the poses."""
    trace, causes, sent_s = Trace(START_NS, START_NS + length_s * 10**9, list(events)), {}, []
    trace.resets_s += resets_s
    for time_s in np.arange(0, length_s + 0.1, 0.2).tolist():
        lost = next((why for first, last, why in outages if first <= time_s < last), "")
        silent = next((why for first, last, why in outages if first + bool(first) <= time_s < last), "")
        trace.note_state("Odometry", time_s, "stopped" if lost else "fusing", lost)
        trace.note_state("Poses", time_s, "none" if silent else "given", silent)
        is_rejected = rejected_s[0] <= time_s < rejected_s[1]
        trace.note_state("GPS", time_s, "rejected" if is_rejected else "fusing", why_rejected * is_rejected)
        sent_s += [] if silent else [time_s]
    for event in events:
        note_cause(causes, event)
    return findings(trace, summarise(helix(sent_s), None, trace.start_ns, trace.end_ns, 0, [], causes=causes), None)


def test_every_code_has_a_remedy_that_fits_three_chunks_of_statustext():
    assert list(CAUSES) == list(get_args(FindingCode))
    for code in CAUSES:
        assert len(with_remedy("x" * 50, code).encode("ascii")) < 150, code


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[2] / "docs/troubleshooting.md").read_text()
    rows = re.findall(
        r"^\| `(\w+)` \| (.*?)\. \| (.*?) \|$", text.partition("## Findings")[2].partition("\n## ")[0], re.M
    )
    assert rows == [(code, each.title, each.remedy) for code, each in CAUSES.items()]


def test_all_that_follows_from_a_lasting_cause_is_one_finding_with_its_latest_measurement():
    events = [
        at(10, "Odometry fault: velocity, chi2 40", severity="error"),
        at(20, "Focal length is 4 % short", "lens"),
        at(50, "Focal length is 5 % short", "lens"),
    ]
    outages = [(10, 13, "failed the velocity test"), (30, 34, "features disagree")]
    (finding,) = found_in(events, outages, [13, 34])
    assert (finding.code, finding.severity, finding.advice.remedy) == ("lens", "error", CAUSES["lens"].remedy)
    assert "5 % short, first found at 20 s" in finding.text and finding.period_s == pytest.approx((10, 50), abs=0.3)
    assert len(finding.effects) == 6 and finding.effects[-1] == "The pose jumped 2 times from 13 s."


def test_each_effect_goes_under_its_own_cause():
    events = [at(5, "5 % short", "lens"), at(21, "Too dark", "poor_view"), at(41, "1 m/s north", "gps_drift")]
    outages = [(20, 23, "too few features"), (50, 53, "too few features")]
    effects = {each.code: each.effects for each in found_in(events, outages, [23, 45], rejected_s=(40, 45))}
    assert effects["lens"] == []
    assert effects["gps_drift"] == ["GPS was rejected for 5.0 s from 40 s.", "The pose jumped at 45 s."]
    assert [each.split(" for ")[0] for each in effects["poor_view"]] == [
        *("There was no pose", "The odometry was lost", "The pose jumped at 23 s.")
    ]


@pytest.mark.parametrize(("code", "reason"), [("lens", "no frames"), ("compass", "starting"), ("imu_gaps", "starting")])
def test_a_cause_is_not_blamed_for_what_it_cannot_have_done(code, reason):
    outage, cause = found_in([at(5, "Measured", code)], [(30, 35, reason)], [35])
    assert (cause.code, cause.effects) == (code, [])
    assert outage.text.endswith(f"from 31 s: {reason}.") and len(outage.effects) == 2


def test_a_gps_that_is_set_aside_over_a_moving_scene_is_not_blamed():
    (finding,) = found_in([at(2, "2 m/s", "moving_scene")], rejected_s=(2, 50), why_rejected="the scene moves")
    assert (finding.code, finding.effects) == ("moving_scene", ["GPS was rejected for 48 s from 2 s."])


def test_with_no_cause_known_each_incident_is_still_one_finding():
    found = found_in([], [(10, 14, "too few features"), (40, 44, "no frames")], [14, 44])
    assert [(each.advice.remedy, len(each.effects)) for each in found] == [
        (CAUSES[code].remedy, 2) for code in ("poor_view", "frame_drops")
    ]


def test_a_run_that_never_starts_is_put_down_to_its_cause():
    (finding,) = found_in([at(4, "Vibration is 5 m/s2", "vibration")], [(0, 99, "starting")])
    assert (finding.code, finding.severity, finding.effects) == ("vibration", "error", ["No pose came out: starting."])


@pytest.mark.parametrize(("start_s", "length_s", "is_late"), [(2, 60, False), (3, 10, True), (15, 200, True)])
def test_a_late_start_is_a_finding(start_s, length_s, is_late):
    found = found_in([], [(0, start_s, "starting")], length_s=length_s)
    assert [each.text.startswith("The start was late") for each in found] == [True] * is_late
    assert (headline(found) == "Nothing went wrong.") != is_late


def test_poor_coverage_is_a_finding_even_if_no_outage_was_seen():
    trace = Trace(START_NS, START_NS + 10 * 10**9)
    summary = summarise(helix(np.arange(0, 5.01, 0.1)), None, trace.start_ns, trace.end_ns, 0, [])
    assert [each.text for each in findings(trace, summary, None)] == ["Poses cover only 50% of the flight."]
