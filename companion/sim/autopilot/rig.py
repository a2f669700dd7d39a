"""The real daemon, as a subprocess, flown by a simulated Pixhawk."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

from companion.sim.autopilot.pixhawk import Pixhawk
from companion.sim.autopilot.port import Wire, play

_START_LIMIT_S = 90.0
_STOP_LIMIT_S = 10.0


class DaemonError(Exception):
    """The daemon did not do its job. The message ends with its last words."""


class DaemonRig:
    """A context manager. The daemon's camera plays `recording`; its log and state go into `directory`.

    With no recording, it runs on the external odometry that the Pixhawk forwards.
    """

    def __init__(self, wire: Wire, recording: Path | None, directory: Path, overrides: Sequence[str] = ()) -> None:
        self._wire = wire
        self.log_path = directory / "daemon.log"
        self._ready_text = "Vision is ready" if recording else "Started"
        source = {"camera.source": f"folder:{recording.resolve()}"} if recording else {"odometry.source": "external"}
        settings = {"link.url": wire.url, "log.directory": str(directory.resolve()), **source}
        # As JSON, so that no character of a path is read as YAML.
        quoted = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]
        options = [word for setting in (*quoted, *overrides) for word in ("--set", setting)]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "companion", "run", *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def failure(self, what: str) -> DaemonError:
        last_words = "\n".join(self.log().splitlines()[-15:])
        return DaemonError(f"{what} The end of {self.log_path}:\n{last_words}")

    def wait_for(self, text: str) -> None:
        deadline = time.monotonic() + _START_LIMIT_S
        while text not in self.log():
            self._check_running()
            if time.monotonic() > deadline:
                raise self.failure(f"The daemon never said '{text}'.")
            time.sleep(0.05)

    def fly(self, pixhawk: Pixhawk, on_step: Callable[[], None] = lambda: None) -> None:
        """The flight starts when the daemon is ready for it."""

        def step() -> None:
            self._check_running()
            on_step()

        self.wait_for(self._ready_text)
        play(pixhawk, self._wire, step)

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(_STOP_LIMIT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def _check_running(self) -> None:
        if (status := self.process.poll()) is not None:
            raise self.failure(f"The daemon stopped with status {status}.")
