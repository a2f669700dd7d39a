import re

import numpy as np
import pytest

from companion.report.page import write_report
from companion.report.plots import MAX_POINTS, figures
from drivers.samples import Event
from tests.report.tracks import START_NS, helix, moved

TRACK = helix(np.r_[0:5:0.05, 7:12:0.05])


@pytest.fixture
def markup(tmp_path):
    def markup(estimate, truth, summary=None, events=()):
        write_report(tmp_path / "report.html", estimate, truth, summary or {}, events)
        return re.sub(r"<script>.*?</script>", "", (tmp_path / "report.html").read_text("utf-8"), flags=re.DOTALL)

    return markup


def test_text_stays_text_and_nothing_is_fetched(markup):
    summary = {"ate_m": 0.0123, "restarts": [4.0], "origin": None, "<i>": "<b>"}
    page = markup(TRACK, moved(TRACK), summary, [Event(START_NS + 2_500_000_000, "warning", "<img x> & y")])
    assert all(text in page for text in ("&lt;img x&gt; &amp; y", "&lt;i&gt;", "&lt;b&gt;", "2.50 s", "0.012 m"))
    assert "Position error" in page and "src=" not in page and "http" not in page


def test_without_truth_or_poses(markup):
    assert "no ground truth" in markup(TRACK, None)
    assert "No pose came out" in markup(helix([]), TRACK)
    assert "No pose came out" in markup(helix([]), None)


def test_truth_is_drawn_in_the_estimates_frame_and_gaps_stay_open():
    truth, estimate, _ = figures(TRACK, moved(TRACK), START_NS)["Track from above"]["data"]
    north = np.array(truth["y"], dtype=float)
    assert np.flatnonzero(np.isnan(north)).tolist() == [100] and estimate["y"][100] is None
    assert np.allclose(np.delete(north, 100), TRACK.positions[:, 0], atol=1e-4)


def test_an_hour_is_thinned_and_keeps_its_spike():
    truth, estimate = helix(np.arange(0, 3600, 1 / 30)), helix(np.arange(0, 3600, 1 / 30))
    estimate.positions[54321, 0] += 2
    drawn = figures(estimate, truth, START_NS)
    assert all(len(trace["x"]) <= MAX_POINTS + 2 for figure in drawn.values() for trace in figure["data"])
    assert max(drawn["Position error"]["data"][0]["y"]) == pytest.approx(2, abs=0.01)
