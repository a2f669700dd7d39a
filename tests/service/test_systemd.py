"""The unit, and what the real daemon tells a socket that stands in for systemd."""

import configparser
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from companion.service.notify import Notifier
from companion.sim.autopilot.rig import DaemonRig
from drivers.recordings.logs.own import OwnLog
from tests.cameras.folders import write_folder
from tests.commands import run_companion
from tests.waiting import until

pytestmark = pytest.mark.real_time

UNIT = Path(__file__).parents[2] / "systemd/companion.service"
KNOWN_TO_237 = """
    Description After StartLimitIntervalSec Type NotifyAccess ExecStart TimeoutStartSec TimeoutStopSec WatchdogSec
    Restart RestartSec RestartPreventExitStatus KillMode Nice User Group SupplementaryGroups StateDirectory
    StateDirectoryMode WorkingDirectory Environment UMask NoNewPrivileges CapabilityBoundingSet ProtectSystem
    ProtectHome ProtectKernelTunables ProtectKernelModules ProtectControlGroups RestrictNamespaces RestrictRealtime
    LockPersonality RestrictAddressFamilies SystemCallArchitectures SystemCallFilter SystemCallErrorNumber WantedBy
    ReadWritePaths CacheDirectory
"""


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    heard = []

    def listen():
        with suppress(BlockingIOError):
            while True:
                heard.append(ours.recv(999).decode())
        return heard

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as ours:
        ours.bind(f"\0companion-test-{os.getpid()}")
        ours.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@companion-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        yield listen


def test_the_unit_is_for_systemd_237_and_gives_up_on_a_bad_config_alone():
    unit = configparser.ConfigParser()
    unit.optionxform = str
    unit.read(UNIT)
    assert {key for section in unit.values() for key in section} <= set(KNOWN_TO_237.split())
    service = unit["Service"]
    assert "@system-service" not in service["SystemCallFilter"]
    assert (service["Type"], service["User"], service["Restart"]) == ("notify", "companion", "always")
    assert run_companion("run", "--set", "link.buad=1").returncode == int(service["RestartPreventExitStatus"])


def test_the_sandbox_hides_no_device_and_no_camera_socket():
    keys = {line.partition("=")[0] for line in UNIT.read_text().splitlines()}
    assert not keys & {"PrivateDevices", "DevicePolicy", "DeviceAllow", "PrivateTmp", "PrivateNetwork"}


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_this_machines_systemd_has_no_complaint(tmp_path):
    (unit := tmp_path / UNIT.name).write_text(
        UNIT.read_text().replace("/opt/companion/venv/bin/companion", sys.executable)
    )
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert UNIT.name not in result.stdout + result.stderr  # an unknown key is only a warning
    assert result.returncode == 0, result.stderr


def test_the_watchdog_is_fed_only_by_the_flight_loop(systemd):
    notifier = Notifier()
    assert "NOTIFY_SOCKET" not in os.environ
    notifier.show("two\nlines")
    notifier.show("two\nlines")
    assert systemd() == ["STATUS=two lines"]
    for now_ms in 0, 50, 100:
        notifier.keep_alive(now_ms * 10**6)
    notifier.close()
    assert systemd()[1:] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1", "STOPPING=1"]


def test_without_any_hardware_it_is_ready_says_what_it_lacks_and_stops_cleanly(tmp_path, systemd):
    folder, asking = write_folder(tmp_path, [10**9]), ["status", "--set", f"log.directory={tmp_path}"]
    overrides = [f"camera.source={tmp_path}/video0", f"calibration={folder}", "log.min_free_mb=0"]
    with DaemonRig(SimpleNamespace(url=str(tmp_path / "tty")), folder, tmp_path, overrides) as rig:
        lacks = "No poses: no autopilot; camera: no such device (check the cable)"
        until(lambda: f"STATUS={lacks}" in systemd() and systemd().count("WATCHDOG=1") > 2)
        assert systemd()[0] == "READY=1"
        assert run_companion(*asking).stdout.startswith(lacks)
        output = json.loads(run_companion(*asking, "--json").stdout)["output"]
        assert (output["rate_hz"], output["time_ns"], output["attitude_deg"]) == (0, None, [])
        systemd()  # its socket holds only a few
        rig.process.send_signal(signal.SIGTERM)
        assert rig.process.wait(60) == 0
    assert systemd()[-1] == "STOPPING=1"
    assert run_companion(*asking).returncode == 1
    events = [each.text for each in OwnLog(tmp_path / "flight-00001.mcap").outputs() if not isinstance(each, dict)]
    assert any("no such device" in text for text in events)
