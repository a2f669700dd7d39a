"""Real processes, watched on a fake clock."""

import os
import select
import signal
import socket
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from companion.config.schema import Config
from companion.service.processes import Channel
from companion.service.vision_process import VisionProcess, VisionSetup
from drivers.cameras.camera import ImuClock
from drivers.errors import InputError
from drivers.samples import Calibration, ImuSample
from tests.cameras.folders import CALIBRATION, write_folder
from tests.mavlink.desk import MS, S


def send_imu(vision, time_ns):
    vision.feed(ImuSample(time_ns, np.zeros(3), np.array([0, 0, -9.8])))
    vision.flush(ImuClock(time_ns, 0, 0), 0)


class Watcher:
    def __init__(self, vision):
        self.vision, self.now_ns, self.imu_ns, self.results, self.said = vision, 100 * S, S, [], []

    def poll(self, step_ns=0):
        self.now_ns += step_ns
        self.results += self.vision.poll(self.now_ns)
        self.said += [event.text for event in self.vision.take_events()]

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.said
            select.select(self.vision.descriptors(), [], [], 0.01)
            self.poll(0 if self.vision.pid else 100 * MS)

    def next_result(self, starts):
        self.until(lambda: self.said.count("Vision is ready") == starts)
        self.results.clear()

        def has_a_result_by_now():
            self.imu_ns += 4 * MS
            send_imu(self.vision, self.imu_ns)
            return self.results

        self.until(has_a_result_by_now)
        return self.results[-1]


def test_a_dead_or_hung_vision_process_is_replaced_with_a_higher_epoch(tmp_path):
    folder = write_folder(tmp_path, range(S + 50 * MS, 3 * S, 50 * MS))
    with closing(VisionProcess(VisionSetup(Config(), CALIBRATION, f"folder:{folder}"))) as vision:
        watcher = Watcher(vision)
        assert watcher.next_result(1).epoch == 0
        os.kill(vision.pid, signal.SIGKILL)
        assert watcher.next_result(2).epoch == 1
        assert os.getpriority(os.PRIO_PROCESS, vision.pid) >= min(19, os.nice(0) + 1)

        hung = vision.pid
        os.kill(hung, signal.SIGSTOP)
        for _ in range(5000):  # more than the channel holds
            send_imu(vision, watcher.imu_ns)
        while vision.pid == hung:
            watcher.poll(100 * MS)
        assert watcher.next_result(3).epoch == 2
        last = vision.pid
    assert [text for text in watcher.said if "restarting" in text] == [
        "Vision process died: restarting it",
        "Vision process hangs: restarting it",
    ]
    for pid in hung, last:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_images_that_do_not_fit_the_calibration_are_bad_input(tmp_path):
    folder = write_folder(tmp_path, [S + 50 * MS], size=(30, 40))
    with (
        closing(VisionProcess(VisionSetup(Config(), CALIBRATION, f"folder:{folder}"))) as vision,
        pytest.raises(InputError, match="40x30 images, but its calibration is for 160x120"),
    ):
        Watcher(vision).next_result(1)


@pytest.mark.parametrize("command", [[sys.executable, "-c", ""], ["/no/such/program"]])
def test_restarts_slow_down(command):
    with closing(VisionProcess(VisionSetup(Config(), Calibration(()), "folder:x"), command)) as vision:
        watcher = Watcher(vision)
        watcher.until(lambda: len(watcher.said) == 6)
        assert watcher.now_ns - 100 * S > 3 * S


def test_an_unread_channel_keeps_its_newest_items_whole():
    ours, theirs = map(Channel, socket.socketpair())
    for number in range(5000):
        ours.send((number, bytes(999)))
    numbers = []
    while not numbers or numbers[-1] != 4999:
        ours.flush()
        numbers += [number for number, _ in theirs.receive()]
    assert numbers == sorted(numbers)
    assert len(numbers) < 2000
    ours.close()
    with pytest.raises(EOFError):
        theirs.receive()
    theirs.close()
