"""A camera that is missing, unplugged, silent or hung."""

import queue
import threading
from contextlib import closing

import numpy as np
import pytest

from drivers.cameras import live
from drivers.cameras.camera import CameraFault, ImuClock
from drivers.cameras.live import Capture, Device, LiveCamera, Stamp
from tests.waiting import until

MS = 10**6
HOST_AHEAD_NS = 5000 * MS


class Scripted(Device):
    """Does what the test hands it: gives a capture, raises an error, or waits for an event."""

    def __init__(self):
        self.steps, self.is_plugged, self.openings, self.closings, self.now_s = queue.Queue(), True, 0, 0, 0.0
        self.said, self.grabs = [], 0

    def open(self):
        self.openings += 1
        if not self.is_plugged:
            raise OSError("no such device")
        return self

    def grab(self):
        self.grabs += 1
        try:
            step = self.steps.get(timeout=0.005)
        except queue.Empty:
            return []
        if isinstance(step, Exception):
            raise step
        if isinstance(step, threading.Event):
            step.wait()
            return []
        return [step]

    def close(self):
        self.closings += 1

    def do(self, *steps):
        for step in steps:
            self.steps.put(step)
        until(self.steps.empty)

    def show(self, *times_ms, device_ms=None):
        self.do(
            *(
                Capture(Stamp(HOST_AHEAD_NS + each * MS, device_ms and device_ms * MS), (np.zeros((2, 2)),))
                for each in times_ms
            )
        )
        grabs = self.grabs
        until(lambda: self.grabs > grabs)


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(live, "_RETRY_S", 0.005)
    return Scripted()


def camera_on(device):
    return closing(LiveCamera("test", device.open, lambda: device.now_s))


def read_ms(camera, now_ms, newest=False):
    frame = camera.read(ImuClock(now_ms * MS, 0, HOST_AHEAD_NS), newest)
    return frame and frame.time_ns / MS


def test_one_that_is_missing_at_boot_is_named_once_and_found_later(device):
    device.is_plugged = False
    with camera_on(device) as camera:
        until(lambda: device.openings > 3)
        assert (camera.unavailable_reason, read_ms(camera, 0)) == ("no such device", None)
        device.is_plugged = True
        device.show(100)
        assert (camera.unavailable_reason, read_ms(camera, 110)) == (None, 100)
        texts = [event.text for event in camera.take_events()]
    assert texts == ["Camera test: no such device. Retrying.", "Camera test is streaming"]


def test_one_that_dies_or_falls_silent_is_closed_and_reopened(device):
    with camera_on(device) as camera:
        device.show(100)
        device.do(OSError("its link has failed"))
        device.show(200)
        device.now_s += 2
        until(lambda: device.openings == 3)
        device.show(300)
        assert [read_ms(camera, 310) for _ in range(4)] == [100, 200, 300, None]
        assert device.closings == 2
        errors = [event.text for event in camera.take_events() if event.severity == "error"]
    assert errors == ["Camera test: its link has failed. Retrying.", "Camera test: it gives no frames. Retrying."]


def test_one_whose_imu_falls_silent_is_reopened(device):
    device.gives_motion = True
    with camera_on(device) as camera:
        for time_ms in range(9):
            device.now_s += 1
            device.show(time_ms)
        until(lambda: device.openings == 2)
        assert any("its IMU gives nothing" in event.text for event in camera.take_events())


def test_a_library_that_hangs_or_fails_otherwise_ends_the_process(device):
    with camera_on(device) as camera:
        device.show(100)
        device.do(release := threading.Event())
        camera.watch()
        device.now_s += 5
        with pytest.raises(CameraFault, match="hangs"):
            camera.watch()
        release.set()
        device.do(KeyError("a bug"))
        until(lambda: device.closings == 2)
        with pytest.raises(KeyError):
            until(camera.watch)


def test_a_slow_reader_loses_the_oldest_frames_and_never_gets_a_stale_one(device):
    with camera_on(device) as camera:
        device.show(*range(0, 500, 50))
        assert (read_ms(camera, 460), camera.skipped) == (350, 7)
        assert read_ms(camera, 460, newest=True) == 450
        device.show(500)
        assert read_ms(camera, 1100) is None


def test_intervals_are_the_devices_own_whatever_the_host_makes_of_them(device):
    with camera_on(device) as camera:
        times_ms = []
        for host_ms, device_ms in (100, 9100), (153, 9150), (198, 9200), (400, 1):
            device.show(host_ms, device_ms=device_ms)
            times_ms.append(read_ms(camera, host_ms))
    assert times_ms == pytest.approx([100, 150, 200, 400], abs=0.06)
