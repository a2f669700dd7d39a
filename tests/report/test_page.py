"""The page, in a real browser where there is one."""

import json
import re
from contextlib import closing

import numpy as np
import pytest

from companion.report.measures import compare, summarise
from companion.report.page import write_report
from companion.report.plots import MOST_ON_A_TRACK, error_figures, track_figures
from companion.report.trace import Picture, Trace
from drivers.samples import Event
from tests.report import browser
from tests.report.tracks import START_NS, helix, moved
from tests.waiting import until

TRACK = helix(np.r_[0:5:0.05, 7:12:0.05])
HOSTILE = '</script><img src="x.png" onerror="document.title=1"><a href="x">&amp;</a>'
GROUPS = {"statistic": 9, "scale": 1, "gyro bias": 3, "accelerometer bias": 3, "imu": 2, "features": 1, "offset": 1}
GROUPS |= {"rate": 6, "link": 1, "delay": 4, "flown stage": 2, "stage": 4}


def trace_of(seconds):
    trace, random = Trace(START_NS, START_NS + seconds * 10**9), np.random.default_rng(0)
    names = [(group, f"series {index}") for group, count in GROUPS.items() for index in range(count)]
    for time_s in np.arange(0, seconds, 0.2).tolist():
        for name, value in zip(names, random.uniform(0, 100, len(names)).tolist(), strict=True):
            trace.add(*name, time_s, value)
        for axis in "north", "east", "down":
            trace.add("deviation", axis, time_s, random.uniform(0.1, 1))
        for key, value in ("lat", 47), ("lon", 8), ("alt", 400):
            trace.add("fix", key, time_s, value + random.normal(0, 1e-5))
        trace.note_state("GPS", time_s, "rejected" if time_s % 10 > 7 else "fusing", "a reason")
    return trace


def written(path, estimate, truth, trace, name="flight", config=""):
    summary = summarise(estimate, truth, trace.start_ns, trace.end_ns, 0, [START_NS + 4 * 10**9])
    write_report(path / "report.html", estimate, truth, summary, trace, name, config)
    return path / "report.html"


@pytest.fixture(scope="module")
def chromium():
    if not browser.PROGRAM:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with closing(browser.Browser()) as opened:
        yield opened


def test_it_draws_with_no_error_and_no_request_and_text_stays_text(chromium, tmp_path):
    trace = trace_of(12)
    trace.events.append(Event(START_NS + 2 * 10**9, "error", HOSTILE))
    trace.note_state(HOSTILE, 0, "stopped", HOSTILE)
    trace.note_state(HOSTILE, 5, "fusing")
    trace.pictures.append(Picture(1.0, b"", HOSTILE, True))
    chromium.open(path := written(tmp_path, TRACK, moved(TRACK), trace, HOSTILE, HOSTILE))
    assert chromium.errors() == [] and chromium.requests() == [path.as_uri()]
    assert chromium.value("document.querySelectorAll('.js-plotly-plot').length") == 19
    assert chromium.value("document.querySelectorAll('img, a').length") == 1
    for place in "title", ".verdict", "td:last-child", "figcaption", "pre", ".ytick:first-child text":
        assert HOSTILE in chromium.value(f"document.querySelector('{place}:not(.pair *)').textContent")


def test_a_drag_on_one_plot_or_a_click_on_a_finding_zooms_them_all(chromium, tmp_path):
    def shown():
        ranges = chromium.value("timed.map(each => each.layout.xaxis.range)")
        return all(each == ranges[0] for each in ranges) and ranges[0]

    chromium.open(written(tmp_path, TRACK, None, trace_of(12)), width=420)
    assert chromium.value("document.documentElement.scrollWidth") == 420
    chromium.value("timed[1].scrollIntoView()")
    chromium.drag((150, 90), (250, 92))
    first_s, last_s = until(lambda: shown() != [0, 12] and shown())
    assert 1 < first_s < last_s < 8 and chromium.value("plots[0].data.at(-2).x.length") > 10
    chromium.value("document.getElementById('whole').click()")
    until(lambda: shown() == [0, 12])
    chromium.value("document.querySelector('.verdict button').click()")
    assert until(lambda: shown() != [0, 12] and shown()) == pytest.approx([4.2, 13], abs=0.3)
    assert chromium.errors() == []


@pytest.mark.parametrize("truth", [TRACK, None])
def test_with_no_pose_it_still_says_why(tmp_path, truth):
    trace = Trace(START_NS, START_NS)
    trace.note_state("Poses", 0, "none", "too few features")
    assert (
        "No pose came out: too few features.</b> Fly over more"
        in written(tmp_path, helix([]), truth, trace).read_text()
    )


def test_truth_is_drawn_in_the_estimates_frame_and_gaps_stay_open():
    truth, estimate = track_figures(TRACK, moved(TRACK), Trace(START_NS, START_NS + 12 * 10**9), None)[
        "Track from above"
    ]["data"]
    north = np.array(truth["y"], dtype=float)
    assert np.flatnonzero(np.isnan(north)).tolist() == [100] and estimate["y"][100] is None
    assert np.allclose(np.delete(north, 100), TRACK.positions[:, 0], atol=1e-4)


def test_an_hour_is_under_15_mb_and_keeps_its_spike(tmp_path):
    truth, estimate, trace = helix(np.arange(0, 3600, 1 / 30)), helix(np.arange(0, 3600, 1 / 30)), trace_of(3600)
    estimate.positions[54321, 0] += 2
    trace.pictures += [Picture(0.0, bytes(60_000), "", True)] * 44
    page = written(tmp_path, estimate, truth, trace).read_bytes()
    figures = json.loads(re.search(rb'id="figures">(.*?)</script>', page)[1])
    assert len(page) < 15e6 and all(
        len(each["x"]) <= MOST_ON_A_TRACK + 2 for figure in figures for each in figure["data"]
    )
    assert max(error_figures(trace, compare(estimate, truth))["Error north"]["data"][-1]["y"]) == pytest.approx(
        2, abs=0.01
    )
