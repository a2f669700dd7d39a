"""A camera that a program in `programs` reads, in a process of its own.

The program's arguments are a pipe's descriptor and its options as JSON. For each frame it writes a line of JSON, with
`stamp_ns`, `exposure_s`, `width`, `height` and `stride`, and then the grey rows. A line may instead hold `advice`,
`failure` if another try may help, or `refusal` if the set-up is wrong.
"""

import ctypes
import json
import os
import select
import signal
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from drivers.cameras.live import GRAB_WAIT_S, Capture, Device, Motion
from drivers.cameras.video import Video
from drivers.errors import InputError

_PR_SET_PDEATHSIG = 1
_READ_BYTES = 1 << 16


class LaunchedDevice(Device):
    def __init__(self, python: str, program: str, options: Mapping[str, object], count: int) -> None:
        self._video, self._unread, self._arrival_ns = Video(count), bytearray(), 0
        self._header: dict[str, Any] | None = None
        self._its_advice: str | None = None
        self._pipe, theirs = os.pipe()
        prctl = ctypes.CDLL(None).prctl
        try:
            # Frames get a pipe of their own, because camera libraries print to standard output.
            self._process = subprocess.Popen(
                [python, "-I", Path(__file__).with_name("programs") / program, str(theirs), json.dumps(options)],
                pass_fds=[theirs],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),  # or a hung one would keep the camera
            )
        except OSError:
            os.close(self._pipe)
            raise
        finally:
            os.close(theirs)

    def grab(self) -> list[Capture | Motion]:
        while self._header is None:
            if (end := self._unread.find(b"\n")) >= 0:
                self._take_line(json.loads(self._taken(end + 1)))
            elif not self._read():
                return []
        header = self._header
        while len(self._unread) < (size := header["stride"] * header["height"]):
            if not self._read():
                return []
        self._header = None
        image = np.frombuffer(self._taken(size), np.uint8).reshape(header["height"], -1)[:, : header["width"]]
        captures = self._video.captures(image, header["stamp_ns"], self._arrival_ns, header["exposure_s"])
        self.advice = self._its_advice or self._video.advice
        return captures

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._pipe)

    def _take_line(self, line: dict[str, Any]) -> None:
        if "refusal" in line:
            raise InputError(line["refusal"])
        if "failure" in line:
            raise OSError(line["failure"])
        if "advice" in line:
            self._its_advice = line["advice"]
        else:
            self._header, self._arrival_ns = line, time.monotonic_ns()

    def _taken(self, size: int) -> bytearray:
        taken, self._unread = self._unread, self._unread[size:]
        del taken[size:]
        return taken

    def _read(self) -> bool:
        if not select.select([self._pipe], [], [], GRAB_WAIT_S)[0]:
            return False
        if not (data := os.read(self._pipe, _READ_BYTES)):
            status = self._process.wait()
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise OSError(f"its library has crashed ({cause})")
        self._unread += data
        return True
