"""The real `companion run`, in a subprocess where it has to be."""

import os
import signal
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from companion.config.schema import Config
from companion.service.daemon import run_daemon
from companion.service.local_sockets import read_keyframes, read_status
from companion.sim.autopilot.pixhawk import Pixhawk
from companion.sim.autopilot.rig import DaemonError, DaemonRig, PseudoTerminal
from drivers.errors import InputError
from tests.cameras.folders import write_folder
from tests.mavlink.desk import steady_samples
from tests.waiting import until


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path, [10**9])


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def children(pid):
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        try:
            found += [int(status.parent.name)] if f"\nPPid:\t{pid}\n" in status.read_text() else []
        except OSError:
            continue
    return found


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"link": {}}, "link.url is not set"),
        ({"link": {"url": "tcp:nowhere"}}, "KIND:HOST:PORT"),
        ({"camera": {}}, "camera.source is not set.*external"),
        ({"camera": {"source": "webcam"}}, "cannot use 'webcam'"),
        ({"camera": {"source": "/dev/video0"}}, "calibration"),
        ({"imu": {"source": "camera"}}, "only an OAK-D's IMU"),
        ({"calibration": ["absent.yaml"]}, "absent.yaml"),
        ({"map": {"file": "absent.map"}}, "absent.map: there is no such file"),
        ({"map": {"file": __file__}}, "does not begin as a map does"),
        ({"map": {"save": "absent/site.map"}}, "its folder does not exist"),
        ({"map": {"save": "absent.map", "required": True}}, "there is no map yet"),
    ],
)
def test_bad_settings_are_refused_before_anything_starts(tmp_path, folder, change, words):
    settings = {"link": {"url": str(tmp_path / "tty")}, "camera": {"source": f"folder:{folder}"}}
    config = Config.model_validate({**settings, "log": {"directory": tmp_path / "state"}, **change})
    with pytest.raises(InputError, match=words):
        run_daemon(config, should_stop=lambda: True)
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_it_runs_without_its_port_and_stops_cleanly(tmp_path, folder, stop):
    with DaemonRig(SimpleNamespace(url=str(tmp_path / "tty")), folder, tmp_path) as rig:
        rig.wait_for("Vision is ready")
        rig.process.send_signal(stop)
        assert rig.process.wait(60) == 0
    assert rig.log().count("is down") == 1


def test_a_traceback_in_its_output_fails_any_flight(tmp_path):
    with (
        pytest.raises(DaemonError, match=r"(?s)logged an exception.*KeyError"),
        DaemonRig(SimpleNamespace(url=str(tmp_path / "tty")), None, tmp_path, ["log.enabled=false"]) as rig,
    ):
        rig.stop()
        rig.log_path.write_text("Traceback (most recent call last):\nKeyError: 1\n")


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
def test_external_odometry_needs_no_camera_calibration_or_second_process(tmp_path):
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, None, tmp_path, ["log.enabled=false"]) as rig:
        rig.wait_for("external odometry")
        time.sleep(0.2)
        assert not children(rig.process.pid)
        assert rig.stop() == 0


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
def test_even_a_hung_vision_process_dies_with_the_daemon(tmp_path, folder):
    with (
        closing(PseudoTerminal()) as wire,
        DaemonRig(wire, folder, tmp_path, ["log.enabled=false", "map.enabled=false"]) as rig,
    ):
        rig.wait_for("Vision is ready")
        (vision,) = children(rig.process.pid)
        os.kill(vision, signal.SIGSTOP)
        rig.process.kill()
    until(lambda: not is_running(vision))


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_map_has_a_process_only_if_enabled_and_it_dies_with_the_daemon(tmp_path, folder, is_enabled):
    pixhawk, settings = Pixhawk(steady_samples()), ["log.enabled=false", f"map.enabled={is_enabled}"]
    with closing(PseudoTerminal()) as wire, DaemonRig(wire, folder, tmp_path, settings) as rig:

        def uptime_s():
            wire.write(pixhawk.exchange(time.monotonic_ns(), wire.read()))
            health = read_status(tmp_path)
            return health and health["link"]["imu_rate_hz"] and health["uptime_s"]

        linked_s = until(uptime_s)
        until(lambda: uptime_s() > linked_s + 2 and len(children(rig.process.pid)) > is_enabled)
        started = children(rig.process.pid)
        assert len(started) == 1 + is_enabled
        assert read_status(tmp_path)["map"]["is_enabled"] == bool(read_keyframes(tmp_path)) == is_enabled
        rig.process.kill()
    until(lambda: not any(map(is_running, started)))
