import os
import subprocess
import sys
from functools import partial

import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.config import places
from companion.config.loading import load_config
from tests.commands import run_companion
from tests.recordings.folders import copy_flight


@pytest.fixture
def companion(tmp_path):
    return partial(run_companion, cwd=tmp_path)


def test_version(companion):
    assert companion("--version").stdout.startswith("companion 0.")


def test_threads_are_limited_before_numpy_loads():
    code = "import os, sys, companion.cli.main; print('numpy' in sys.modules, os.environ['OPENBLAS_NUM_THREADS'])"
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "8"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split() == ["False", "1"]


def test_replay_layers_its_config(companion, tmp_path):
    flight = copy_flight(tmp_path)
    (flight / "companion.yaml").write_text("odometry: {features: 50}\noutput: {rate_hz: 11, max_coast_s: 2}\n")
    (tmp_path / "my.yaml").write_text("output: {rate_hz: 12, max_coast_s: 3}\n")
    result = companion("replay", "flight", "--out", "a/b", "--config", "my.yaml", "--set", "output.rate_hz=13")
    assert result.returncode == 0 and "warning: flight: no pose came out" in result.stderr
    assert "a/b/report.html" in result.stdout and (tmp_path / "a/b/report.html").exists()
    config = load_config([tmp_path / "a/b/config.yaml"], [])
    assert (config.odometry.features, config.output.max_coast_s, config.output.rate_hz) == (50, 3, 13)


def test_a_setting_goes_on_top_of_the_services_config(tmp_path, monkeypatch):
    (file := tmp_path / "config.yaml").write_text(f"log: {{directory: {tmp_path / 'logs-of-the-service'}}}\n")
    monkeypatch.setattr(places, "SERVICE_CONFIG", file)
    result = CliRunner().invoke(app, ["status", "--set", "output.rate_hz=20"])
    assert result.exit_code == 1 and "logs-of-the-service" in result.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["[bold]" + "x" * 100, "--out", "out"], "[bold]" + "x" * 100 + ": no such folder"),
        (["flight", "--out", "out", "--set", "link.bud=1"], "Did you mean 'link.baud'?"),
        (["flight", "--out", "flight/mav0/imu0/data.csv/out"], "data.csv/out: Not a directory"),
    ],
)
def test_bad_input_exits_2_with_one_line(companion, tmp_path, arguments, message):
    copy_flight(tmp_path)
    result = companion("replay", *arguments)
    [line] = result.stderr.splitlines()
    assert result.returncode == 2 and line.startswith("error: ") and message in line


@pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
def test_init_writes_a_config_that_passes_and_never_replaces_one(companion, tmp_path, autopilot):
    options = "--autopilot", autopilot, "--camera", "oak", "--facing", "down", "--link", "/dev/a #b"
    assert companion("init", *options).returncode == 0
    config = load_config([tmp_path / "companion.yaml"], [])
    assert (config.link.url, config.camera.source, config.camera.rotation_deg) == ("/dev/a #b", "oak", (0, -90, 0))
    checked = companion("check", "--offline", "--config", "companion.yaml")
    assert checked.returncode == 0 and "warn" not in checked.stdout
    assert "is kept" in companion("init").stderr and load_config([tmp_path / "companion.yaml"], []) == config
