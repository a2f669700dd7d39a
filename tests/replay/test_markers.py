"""From a rendered folder to a summary, by the commands."""

import json

import numpy as np
from typer.testing import CliRunner

from companion.cli.main import app

SCENARIO = """
duration_s: 8.5
camera: {facing: down, stereo: false, rate_hz: 10}
scene: {boxes: false}
gps: {rate_hz: 0}
odometry: {rate_hz: 20, axis_scales: [1.25, 0.8, 1.15], drift: 0}
pads: [{rotation_deg: [0, 0, 50]}]
route: {rest_s: 1, speed_m_s: 1.5, land: false, waypoints: [
  {forward_m: 0.6, right_m: 0.6, up_m: 3, yaw_deg: 0}, {forward_m: -0.8, right_m: -1, up_m: 4, yaw_deg: 0}]}
"""


def companion(*words):
    assert CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).exit_code == 0


def test_a_camera_beside_an_external_odometry_mends_its_axes(tmp_path, caplog):
    (tmp_path / "short.yaml").write_text(SCENARIO)
    companion("sim", tmp_path / "short.yaml", "--out", tmp_path / "flight")
    replay = "replay", tmp_path / "flight", "--out", tmp_path / "out", "--set", "odometry.source=external"
    companion(*replay, "--no-report")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    np.testing.assert_allclose(summary["axis_scales"], [1.25, 0.8, 1.15], rtol=0.05)
    assert summary["frames"] == 86 and not summary["restarts"]

    companion(*replay, "--no-report", "--drop", "camera")
    assert json.loads((tmp_path / "out/summary.json").read_text())["axis_scales"] is None
    assert "the markers are not used" in caplog.text


def test_sim_replaces_its_own_config_and_no_other(tmp_path):
    scenario, config = tmp_path / "tiny.yaml", tmp_path / "flight/companion.yaml"
    for pads, is_there in ("[{}]", True), ("[]", False):
        scenario.write_text(f"duration_s: 0.1\ncamera: {{width: 64, height: 64}}\npads: {pads}\n")
        companion("sim", scenario, "--out", config.parent)
        assert config.exists() == is_there
    config.write_text("gps: {fuse: false}\n")
    companion("sim", scenario, "--out", config.parent)
    assert config.read_text() == "gps: {fuse: false}\n"
