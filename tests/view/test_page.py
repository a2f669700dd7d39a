"""The page in Chromium, and the real daemon on the simulated Pixhawk."""

import json
import signal
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import cycle
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from companion.causes import CAUSES
from companion.cli.status import _describe
from companion.service.local_sockets import CAMERA, KeyframeServer, StatusServer, connect, read_status
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from companion.sim.scene.pads import configured_markers
from companion.view.board import BoardView
from drivers.map_records import MapState
from drivers.samples import Frame
from tests.report.browser import FLAGS, PROGRAM, Browser
from tests.view.serving import served, tiles, view_command
from tests.waiting import until

pytestmark = [pytest.mark.real_time, pytest.mark.skipif(not PROGRAM, reason="needs Chromium")]

DESKTOP, PHONE = 1280, 360
MARKUP = "<img src=x onerror='document.title=1'>"
BEFORE_A_PAD = {
    "camera": {"width": 320, "height": 200, "rate_hz": 10},  # with the masks, more than a socket holds
    "scene": {"boxes": False},
    "pads": [{"forward_m": 0.8, "up_m": 0.25, "rotation_deg": (0, 90, 0)}],
}
LONGEST_S = 120


class Page(Browser):
    def visit(self, url, width):
        self.open(SimpleNamespace(as_uri=lambda: url), width)

    def resize(self, width):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False)

    def value(self, expression):
        time.sleep(0.03)  # polled without a pause, the browser would take a whole core
        return super().value(expression)

    def text(self, selector):
        return self.value(f"document.querySelector('{selector}')?.innerText") or ""

    def count(self, selector):
        """Of the elements that take up room on the screen."""
        return self.value(
            f"[...document.querySelectorAll('{selector}')].filter(each => each.getBoundingClientRect().width).length"
        )

    def fits(self):
        return self.value("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture(scope="module")
def browser():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.report.browser.FLAGS", f"{FLAGS} --disable-gpu")  # an emulated one would starve the daemon
        with closing(Page()) as browser:
            yield browser


@pytest.fixture
def page(browser):
    yield browser
    browser.call("Page.navigate", url="about:blank")
    until(lambda: browser.value("location.href") == "about:blank")


def at_rest(directory):
    """A Pixhawk and the daemon's settings. A few frames repeat, so that it can last as long as a slow machine needs."""
    short, long = (Flight(Scenario.model_validate(BEFORE_A_PAD | {"duration_s": each}), 1) for each in (0.5, LONGEST_S))
    write_flight(short, directory / "flight")
    for table in directory.glob("flight/mav0/cam?/data.csv"):
        header, *rows = table.read_text().splitlines()
        stamps_ns = range(long.start_ns, long.end_ns, 10**8)
        rows = [f"{stamp_ns},{row.split(',')[1]}" for stamp_ns, row in zip(stamps_ns, cycle(rows))]
        table.write_text("\n".join([header, *rows, ""]))
    mask = np.full((200, 320), 255, np.uint8)
    mask[150:, :100] = 0
    cv2.imwrite(str(directory / "mask.png"), mask)
    markers = json.dumps([each.model_dump(exclude_defaults=True) for each in configured_markers(short.scenario)])
    settings = [f"markers={markers}", f"camera.mask={directory / 'mask.png'}", "log.enabled=false"]
    return Pixhawk(list(long.autopilot_samples()), PixhawkSettings(origin=long.origin)), settings


@contextmanager
def flying(rig, pixhawk):
    is_over = threading.Event()

    def step():
        if is_over.is_set():
            raise CancelledError

    with ThreadPoolExecutor() as pool:
        flight = pool.submit(rig.fly, pixhawk, step)
        try:
            yield
        finally:
            is_over.set()
            with suppress(CancelledError):
                flight.result()


def test_the_daemon_is_shown_and_goes_on_while_the_viewer_is_frozen(page, tmp_path):
    with view_command(tmp_path, "--listen", "127.0.0.2:0", "--token", "a secret") as viewer:
        pixhawk, settings = at_rest(tmp_path)
        url = viewer.stdout.readline().split()[1]
        page.visit(url, DESKTOP)
        until(lambda: "No daemon is running" in page.text("h1"))

        with closing(PseudoTerminal()) as wire, DaemonRig(wire, tmp_path / "flight", tmp_path, settings) as rig:
            with flying(rig, pixhawk):
                for part in ".image", "img.mask", "g.matches .dots", "g.markers text", "b.fusing", ".aircraft":
                    until(partial(page.count, part))
                sources = read_status(tmp_path)["sources"]
                until(lambda: all(name in page.text("#sources").lower() for name in sources))
                until(lambda: "Sending poses" in page.text("h1") and "Sharpness" in page.text("figure"))
                assert "Keyframes" in page.text("#sources") and "Keyframes" in _describe(read_status(tmp_path))
                assert page.fits() and not page.errors()
                assert all(each.startswith(url.partition("?")[0]) for each in page.requests())

                # The viewer stops wherever it is, and more readers stall in mid-image, one after the other.
                viewer.send_signal(signal.SIGSTOP)
                with ExitStack() as frozen:
                    for _ in range(40):
                        frozen.enter_context(connect(tmp_path / CAMERA))
                    until(lambda: "No contact" in page.text("h1"))  # longer than a vision process may hang
                    assert not page.count("b.fusing, .aircraft")
                    poses = len(pixhawk.messages("VISION_POSITION_ESTIMATE"))
                    until(lambda: len(pixhawk.messages("VISION_POSITION_ESTIMATE")) > poses + 10)
                    until(lambda: read_status(tmp_path)["sources"]["odometry"]["phase"] == "fusing")
                    assert "Vision process" not in rig.log()
                viewer.send_signal(signal.SIGCONT)
                until(lambda: page.count("#cameras:not(.stale) .image") == 2)

            until(lambda: page.count(".stale .image") == 2 and "The last image came" in page.text("#no-image"))
            page.resize(PHONE)
            assert page.fits() and page.value("document.querySelector('.image').naturalWidth") == 320
            page.value("document.querySelector('label.mask').click()")
            assert not page.count("img.mask")
        until(lambda: "No daemon is running" in page.text("h1") and not page.count(".image"))
        viewer.terminate()
        assert viewer.wait(60) == 0 and viewer.stderr.read() == ""


def test_any_source_and_finding_is_shown_and_its_text_stays_text(page, tmp_path):
    rates = dict.fromkeys(("rate_hz", "imu_rate_hz", "skipped_hz", "busy_share"), 0)
    health = {
        "uptime_s": 1,
        "output": {**rates, "obstacle": f"output {MARKUP}", "position_m": []},
        "link": {**rates, "autopilot": MARKUP},
        "camera": {**rates, "obstacle": f"camera {MARKUP}"},
        "sources": {f"sonar {MARKUP}": {"phase": "rejected", "reason": f"reason {MARKUP}" + "x" * 200}},
        "log": {"obstacle": f"log {MARKUP}"},
        "warning": {"text": f"warning {MARKUP}", "age_s": 1},
        "findings": {"lens": {"text": f"finding {MARKUP}", "remedy": f"Run `remedy {MARKUP}`", "age_s": 1}},
    }
    with closing(StatusServer(tmp_path)) as status, served(tmp_path) as url:
        page.visit(url, PHONE)
        text = until(lambda: status.offer(health) or ("Sonar" in (text := page.text("body")) and text))
        for word in "output", "camera", "Sonar", "reason", "log", "warning", "finding", "remedy":
            assert f"{word} {MARKUP}" in text
        assert CAUSES["lens"].title in text and page.fits()
        assert page.value("document.images.length") == 0 and not page.errors()


def test_the_maps_keyframes_and_its_match_are_drawn(page, tmp_path):
    rates = dict.fromkeys(("rate_hz", "imu_rate_hz", "skipped_hz", "busy_share"), 0)
    health = {
        "uptime_s": 1,
        "output": {**rates, "obstacle": "", "position_m": [1, 1, -2], "attitude_deg": [0, 0, 0]},
        **{"link": rates, "camera": {**rates, "obstacle": ""}, "sources": {}, "log": {}, "warning": {}},
        "map": {
            "is_enabled": True,
            "keyframes": 3,
            "given_keyframes": 2,
            "inliers": 40,
            "loops": 1,
            "is_localised": True,
        },
    }
    positions = np.array([[0, 0, -2.0], [0, 4, -2], [3, 0, -2]])
    keyframes = KeyframeServer(tmp_path, lambda: MapState(3, 2, 40, positions[0], positions, 2))
    with closing(StatusServer(tmp_path)) as status, closing(keyframes), served(tmp_path) as url:
        page.visit(url, PHONE)
        until(lambda: status.offer(health) or page.count("#path .match"))
        marks = page.value("[...document.querySelectorAll('#path .given, #path .own')].map(e => e.getAttribute('d'))")
        assert [each.count("M") for each in marks] == [2, 1]
        assert "3, 2 of them given; found in the map; 1 loop; a match of 40 features" in page.text("#sources")
        assert page.fits() and not page.errors()


def test_a_calibration_shows_its_advice_corners_and_coverage(page, tmp_path):
    counts = np.array([[0, 0, 3], [1, 8, 0]])
    with BoardView(tmp_path) as board, served(tmp_path) as url:
        corners = [np.array([[40.0, 50], [80, 150]]), np.empty((0, 2))]
        board.watch(Frame(0, (tiles(), tiles())), corners, [counts, 0 * counts], f"Go left. {MARKUP}")
        page.visit(url, PHONE)
        until(lambda: page.count("rect") == 12)
        assert page.text("h1") == f"Go left. {MARKUP}" and page.count("rect.empty") == 9
        assert "Left: 2 corners, 3 of 6 cells" in page.text("#cameras") and "no board in view" in page.text("#cameras")
        box = "(({x, y, width, height}) => [x, y, width, height])(document.querySelector('.corners .dots').getBBox())"
        assert page.value(box) == [40, 50, 40, 100]
        assert not page.count("#daemon") and page.fits() and not page.errors()
