"""The real daemon on a bent stereo rig with a mask: everything that a person reads must name the same cause."""

import json
from collections import deque
from contextlib import closing
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from companion.calibration.placing import angle_between, first_from_second
from companion.causes import CAUSES, with_remedy
from companion.cli.status import _describe
from companion.config.loading import load_for
from companion.refinement import REFINED_FILE
from companion.replay import session
from companion.service.health import headline
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings, received_events
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.export import write_flight
from companion.sim.scenario import Route, Waypoint
from drivers.recordings.calibration.kalibr import write_camchain
from drivers.recordings.calibration.reader import read_calibration
from drivers.recordings.logs.own import OwnLog
from tests.commands import run_companion
from tests.preflight.test_stereo import misstated
from tests.sim.flights import fly

pytestmark = pytest.mark.real_time

CODE = "stereo_extrinsics"
ROUTE = Route(rest_s=1, land=False, waypoints=(Waypoint(up_m=1), Waypoint(forward_m=4, right_m=2, up_m=2, yaw_deg=50)))


def flown_bent(directory, flight, settings):
    """The files of the mask and the calibration are gone afterwards, as they are on another computer."""
    write_flight(flight, directory / "flight")
    mask = np.full((flight.scenario.camera.height, flight.scenario.camera.width), 255, np.uint8)
    mask[-len(mask) // 3 :, : len(mask) // 2] = 0
    cv2.imwrite(str(directory / "mask.png"), mask)
    write_camchain(directory / "bent.yaml", misstated(flight.calibration, [1, 0, 0]), "")
    files = {"camera.mask": directory / "mask.png", "calibration": directory / "bent.yaml"}
    settings = [*settings, "log.min_free_mb=0", *(f"{key}={path}" for key, path in files.items())]
    pixhawk = Pixhawk(list(flight.autopilot_samples()), PixhawkSettings(origin=flight.origin))
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, directory / "flight", directory, settings) as rig:
        rig.fly(pixhawk)
    for path in files.values():
        path.unlink()
    return SimpleNamespace(log=OwnLog(directory / "flight-00001.mcap"), flight=flight, pixhawk=pixhawk, mask=mask)


@pytest.fixture(scope="module")
def bent(tmp_path_factory):
    flight = fly(duration_s=10, camera={"width": 256, "height": 160, "rate_hz": 10}, route=ROUTE)
    return flown_bent(tmp_path_factory.mktemp("bent"), flight, ["log.images=lossless"])


def test_the_pilot_and_status_give_the_cause_and_its_remedy(bent):
    health = deque((each for each in bent.log.outputs() if isinstance(each, dict)), 1)[0]
    text = health["findings"][CODE]["text"]
    assert with_remedy(text, CODE) in [each.text for each in received_events(bent.pixhawk)]
    assert all(each in _describe(health | {"age_s": 0}) for each in (f"{CODE}: {text}", CAUSES[CODE].remedy))
    assert health["camera"]["epipolar_px"] == pytest.approx(2.8, abs=0.5)
    health["output"]["obstacle"] = "starting"
    assert headline(health).startswith("No poses: starting; ") and text in headline(health)


def test_its_log_replays_alike_from_the_images_and_from_the_results(bent, tmp_path):
    np.testing.assert_array_equal(bent.log.calibration.cameras[1].mask, bent.mask)
    again, logged = (
        session.replay(bent.log, load_for(bent.log, [], []), tmp_path / vision, vision=vision)
        for vision in ("images", "logged")
    )
    assert again == logged == json.loads((tmp_path / "logged/summary.json").read_text())
    assert CODE in [each["code"] for each in logged["findings"]]
    for name in "trajectory.tum", REFINED_FILE:
        assert (tmp_path / "images" / name).read_text() == (tmp_path / "logged" / name).read_text()
    page = (tmp_path / "logged/report.html").read_text()
    assert page.count(f"<code>{CODE}</code>") == 1 and '"name":"epipolar"' in page and "Stereo rotation" in page


@pytest.mark.parametrize("name", ["flight-00001.mcap", "flight-00001-camchain.yaml"])
def test_the_true_stereo_pose_is_adopted_from_the_log_or_from_the_file_beside_it(bent, tmp_path, name):
    result = run_companion("calibrate", "--adopt", bent.log.path.with_name(name), "--out", tmp_path / "new.yaml")
    assert result.returncode == 0, result.stderr
    poses = [
        first_from_second(each.cameras) for each in (bent.flight.calibration, read_calibration([tmp_path / "new.yaml"]))
    ]
    assert np.degrees(angle_between(*poses)) < 0.4
