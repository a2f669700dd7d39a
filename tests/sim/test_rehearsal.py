"""The rehearsal of docs/setup.md, from no calibration to poses, by the very commands that the page gives."""

import re
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

import pytest

from drivers.recordings.calibration.reader import read_calibration

PAGE = Path(__file__).parents[2] / "docs" / "setup.md"


def documented_commands():
    section = PAGE.read_text().partition("## Rehearse it first")[2].partition("\n## ")[0]
    lines = [shlex.split(line, comments=True) for line in section.splitlines() if line.startswith("companion ")]
    return [[sys.executable, "-m", *words] for words in lines]


@contextmanager
def running(command, folder):
    log = folder / f"{command[3]}.log"
    with log.open("wb") as output, subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process:
        try:
            yield lambda: log.read_text()
        finally:
            process.terminate()
    assert process.returncode == 0 and "Traceback" not in log.read_text(), log.read_text()


def until(words, read):
    deadline_s = time.monotonic() + 90
    while not (found := re.search(words, text := read())):
        assert time.monotonic() < deadline_s, text
        time.sleep(0.3)
    return found


@pytest.mark.real_time
def test_the_documented_commands_go_from_no_calibration_to_poses():
    def finished(command):
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400, check=False)
        return result.stdout + result.stderr

    sim, init, calibrate, check, run, status, view = documented_commands()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))  # a socket's path must be short
        stand_in = stack.enter_context(running(sim, folder))
        until("standing in", stand_in)
        assert "no calibration of its own" in finished(init)
        assert "Wrote camchain-imucam.yaml. Set these lines" in (said := finished(calibrate)), said
        found, true = (
            read_calibration([folder / name]).cameras[0]
            for name in ("camchain-imucam.yaml", "out/rehearsal/simulated-camchain.yaml")
        )
        assert found.intrinsics == pytest.approx(true.intrinsics, abs=3)
        assert found.imu_from_camera[:3, :3] == pytest.approx(true.imu_from_camera[:3, :3], abs=0.03)
        assert "EKF2_EV_DELAY is now 0" in (said := finished(check)) and "pass  stereo" in said, said
        with running(run, folder):
            until("Sending poses", lambda: finished(status))
            with running([*view, "--listen", "127.0.0.1:0"], folder) as viewer:
                address = until(r"http://\S+", viewer)[0]
                assert build_opener(ProxyHandler({})).open(address).read().startswith(b"<!doctype html>")
        until(r"The autopilot has had \d+ poses", stand_in)
