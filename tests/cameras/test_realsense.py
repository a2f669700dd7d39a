"""The RealSense, through the real SDK. Its software device takes the place of the hardware."""

import itertools
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from companion import rig
from companion.config.schema import Config
from companion.preflight.files import check_files, read_files
from drivers.cameras import live, realsense
from drivers.cameras.camera import CameraSettings, ImuClock
from drivers.cameras.realsense import RealSenseDevice
from drivers.errors import InputError
from tests.waiting import until

rs = pytest.importorskip("pyrealsense2", reason="needs pyrealsense2 and libusb-1.0-0", exc_type=ImportError)

MS = 10**6
RIGHT_FROM_LEFT = Rotation.from_rotvec([0.01, -0.02, 0.03]).as_matrix()
STREAM_IDS = itertools.count(1000)
KEYS = rs.frame_metadata_value


class D435i:
    """Its counter reads `counter_us` at the date `start_ms`, which is a little in the past."""

    def __init__(self, serial="42", usb="3.2", has_imu=True, has_limit=True, baseline_m=0.05, focal_px=425.0):
        self.device, self.streams, self.counter_us = rs.software_device(), {}, 7_000_000
        for key, text in ("serial_number", serial), ("product_line", "D400"), ("usb_type_descriptor", usb):
            self.device.register_info(getattr(rs.camera_info, key), text)
        self.stereo = self.device.add_sensor("Stereo Module")
        options = {"emitter_enabled": (0, 2, 1), "enable_auto_exposure": (0, 1, 0), "global_time_enabled": (0, 1, 0)}
        if has_limit:
            options |= {"auto_exposure_limit": (1, 165_000, 33_000), "auto_exposure_limit_toggle": (0, 1, 0)}
        for name, (least, most, usual) in options.items():
            limits = rs.option_range()
            limits.min, limits.max, limits.step, limits.default = least, most, 1, usual
            self.stereo.add_option(getattr(rs.option, name), limits)
        modes = [(848, 10), (848, 6)] if usb == "2.1" else itertools.product((640, 848), (90, 60, 30, 15, 6))
        for width, rate_hz in modes:
            left, right = (self._add_infrared(index, width, rate_hz, focal_px) for index in (1, 2))
            pose = rs.extrinsics()
            pose.rotation, pose.translation = list(RIGHT_FROM_LEFT.flatten("F")), [-baseline_m, 0, 0]
            left.register_extrinsics_to(right, pose)
        if has_imu:
            self.motion = self.device.add_sensor("Motion Module")
            for kind, rate_hz in ("gyro", 400), ("gyro", 200), ("accel", 63), ("accel", 250):
                stream = rs.motion_stream()
                stream.type, stream.fps, stream.fmt = getattr(rs.stream, kind), rate_hz, rs.format.motion_xyz32f
                stream.uid = next(STREAM_IDS)
                self.streams[kind, rate_hz] = self.motion.add_motion_stream(stream).as_motion_stream_profile()

    def _add_infrared(self, index, width, rate_hz, focal_px):
        lens, stream = rs.intrinsics(), rs.video_stream()
        lens.width, lens.height, lens.model = width, 480, rs.distortion.brown_conrady
        lens.fx, lens.fy, lens.ppx, lens.ppy = focal_px, focal_px + 1, width / 2 + index, 238.0
        stream.type, stream.index, stream.uid, stream.fmt = rs.stream.infrared, index, next(STREAM_IDS), rs.format.y8
        stream.width, stream.height, stream.fps, stream.bpp, stream.intrinsics = width, 480, rate_hz, 1, lens
        profile = self.streams[index, width, rate_hz] = self.stereo.add_video_stream(stream).as_video_stream_profile()
        return profile

    def active(self, sensor):
        return [(each.stream_type().name, each.fps()) for each in sensor.get_active_streams()]

    def set_clock(self):
        self.start_ms, self.start_ns = time.time_ns() / MS - 100, time.monotonic_ns() - 100 * MS

    def _stamp(self, sensor, frame, at_ms, domain):
        frame.timestamp, frame.domain = self.start_ms + at_ms, getattr(rs.timestamp_domain, domain)
        if domain != "system_time":
            sensor.set_metadata(KEYS.frame_timestamp, (self.counter_us + round(1000 * at_ms)) % 2**32)

    def show(self, at_ms, sides=(1, 2), mode=(848, 30), domain="global_time", is_lit=False):
        if domain != "system_time":
            self.stereo.set_metadata(KEYS.sensor_timestamp, (self.counter_us + 1000 * at_ms - 2000) % 2**32)
            self.stereo.set_metadata(KEYS.actual_exposure, 4000)
            self.stereo.set_metadata(KEYS.frame_laser_power_mode, is_lit)
        for side in sides:
            frame = rs.software_video_frame()
            frame.profile, frame.pixels = (
                self.streams[side, *mode],
                np.full((480, mode[0]), 100 * side + at_ms, np.uint8),
            )
            frame.stride, frame.bpp, frame.frame_number = mode[0], 1, at_ms + 1
            self._stamp(self.stereo, frame, at_ms, domain)
            self.stereo.on_video_frame(frame)

    def move(self, kind, at_ms, reading):
        frame, vector = rs.software_motion_frame(), rs.vector()
        vector.x, vector.y, vector.z = reading
        frame.profile, frame.data = self.streams[kind, 200 if kind == "gyro" else 250], vector
        self._stamp(self.motion, frame, at_ms, "global_time")
        self.motion.on_motion_frame(frame)


@pytest.fixture
def usb(monkeypatch):
    """The devices that are plugged in. The SDK's context forgets a software device at once, so this lists them."""
    devices = []
    context = SimpleNamespace(query_devices=lambda: [each.device for each in devices])
    monkeypatch.setattr(realsense, "_new_context", lambda _: context)
    monkeypatch.setattr("drivers.cameras.realsense_clock._AGES_NS", (-5 * MS, 60_000 * MS))  # for a loaded machine
    monkeypatch.setattr(realsense, "GRAB_WAIT_S", 0.001)
    return devices


def opened(usb, hardware, serial=None, **settings):
    usb.append(hardware)
    device = RealSenseDevice(serial, CameraSettings(**settings))
    hardware.set_clock()
    return closing(device)


def drained(device, frames):
    return [item for _ in range(frames) for item in device.grab()]


def test_it_streams_both_infrared_images_unlit_and_with_a_capped_exposure(usb):
    with opened(usb, hardware := D435i(), max_exposure_s=0.004) as device:
        names = "emitter_enabled", "enable_auto_exposure", "auto_exposure_limit_toggle", "auto_exposure_limit"
        assert [hardware.stereo.get_option(getattr(rs.option, name)) for name in names] == [0, 1, 1, 4000]
        assert hardware.active(hardware.stereo) == [("infrared", 30)] * 2 and not hardware.active(hardware.motion)
        hardware.show(0, sides=(1,))
        hardware.show(10, sides=(2, 1))
        (capture,) = drained(device, 3)
    assert [(each.shape, each.mean()) for each in capture.images] == [((480, 848), 110), ((480, 848), 210)]
    assert (capture.stamp.device_ns, capture.exposure_s, device.advice) == (7008 * MS, 0.004, None)
    assert capture.stamp.ns == pytest.approx(hardware.start_ns + 8 * MS, abs=1.5 * MS)
    assert not hardware.active(hardware.stereo)


def test_the_factory_calibration_is_posed_on_the_left_camera(usb):
    with opened(usb, D435i()) as device:
        left, right = device.own_cameras
    assert (left.width, left.intrinsics, right.intrinsics[2]) == (848, (425, 426, 425, 238), 426)
    assert left.distortion == (0, 0, 0, 0) and (left.imu_from_camera == np.eye(4)).all()
    assert_allclose(np.linalg.inv(right.imu_from_camera)[:3], np.c_[RIGHT_FROM_LEFT, [-0.05, 0, 0]], atol=1e-6)


def test_a_calibration_file_sets_the_size_and_the_count_whatever_the_device_holds(usb):
    with opened(usb, hardware := D435i(focal_px=0), size=(640, 480), count=1, rate_hz=15) as device:
        hardware.show(0, mode=(640, 15))
        (capture,) = drained(device, 2)
        assert hardware.active(hardware.stereo) == [("infrared", 15)] * 2
    assert [each.shape for each in capture.images] == [(480, 640)] and not device.own_cameras


def test_its_imu_is_paired_on_the_devices_clock_across_the_counters_wrap(usb):
    hardware = D435i()
    hardware.counter_us = 2**32 - 12_000
    with opened(usb, hardware, uses_imu=True) as device:
        assert hardware.active(hardware.motion) == [("gyro", 200), ("accel", 250)]
        for at_ms in range(0, 44, 4):  # a burst, well ahead of the gyro
            hardware.move("accel", at_ms, (at_ms, -9.8, 0))
        for at_ms in range(0, 50, 5):
            hardware.move("gyro", at_ms, (0, 0, at_ms))
        hardware.show(22)
        *motions, capture = drained(device, 23)
    times_ms = range(0, 45, 5)
    assert [each.stamp.device_ns - capture.stamp.device_ns for each in motions] == [(at - 20) * MS for at in times_ms]
    assert_allclose([[*each.gyro, *each.accel] for each in motions], [[0, 0, at, at, -9.8, 0] for at in times_ms], 1e-6)


def test_frames_wait_for_global_time_and_then_outlast_it(usb):
    with opened(usb, hardware := D435i()) as device:
        for at_ms, domain in (0, "hardware_clock"), (10, "global_time"), (20, "hardware_clock"):
            hardware.show(at_ms, domain=domain)
        first, second = drained(device, 6)
    assert second.stamp.ns - first.stamp.ns == 10 * MS


def test_without_metadata_it_warns_and_its_imu_is_refused(usb):
    with opened(usb, hardware := D435i()) as device:
        hardware.show(30, domain="system_time")
        (capture,) = drained(device, 2)
    assert capture.stamp.ns == pytest.approx(hardware.start_ns + 30 * MS, abs=1.5 * MS)
    assert capture.stamp.device_ns is None and "no hardware stamps" in device.advice
    usb.clear()
    with opened(usb, hardware, uses_imu=True) as device, pytest.raises(InputError, match="no hardware stamps"):
        hardware.show(30, domain="system_time")
        drained(device, 2)


def test_frames_with_the_emitters_dots_are_withheld(usb):
    with opened(usb, hardware := D435i()) as device:
        hardware.stereo.set_option(rs.option.emitter_enabled, 1)
        hardware.show(0, is_lit=True)
        assert not drained(device, 2) and hardware.stereo.get_option(rs.option.emitter_enabled) == 0
        for at_ms in range(1, 20):
            hardware.show(at_ms, is_lit=True)
        with pytest.raises(OSError, match="emitter does not turn off"):
            drained(device, 40)


def test_old_firmware_and_usb_2_are_named(usb):
    with opened(usb, D435i(usb="2.1", has_limit=False)) as device:
        assert "at most 10 Hz: use a USB 3" in device.advice and "update its firmware" in device.advice


@pytest.mark.parametrize(
    ("hardware", "settings", "error", "words"),
    [
        ({"has_imu": False}, {"uses_imu": True}, InputError, "shows no IMU"),
        ({}, {"size": (752, 480)}, InputError, "752x480 images are needed. This RealSense gives 640x480, 848x480"),
        ({"usb": "2.1"}, {"size": (640, 480)}, OSError, "on USB 2"),
        ({"baseline_m": 0}, {}, InputError, "not valid"),
        ({"baseline_m": -0.05}, {}, InputError, "not valid"),
        ({"focal_px": 0}, {}, InputError, "not valid"),
        ({}, {"serial": "7"}, OSError, r"not on USB \(there is 42\)"),
    ],
)
def test_what_cannot_work_is_named(usb, hardware, settings, error, words):
    with pytest.raises(error, match=words):
        opened(usb, D435i(**hardware), **settings)


def test_one_of_several_is_chosen_by_its_serial_number(usb):
    usb.append(D435i("7"))
    with opened(usb, D435i("42", focal_px=390), serial="42") as device:
        assert device.own_cameras[0].intrinsics[0] == 390
    with pytest.raises(InputError, match=r"Name one: realsense:(7, realsense:42|42, realsense:7)"):
        RealSenseDevice(None, CameraSettings())


def test_a_busy_imu_leaves_the_cameras_free_for_the_next_try(usb):
    hardware = D435i()
    hardware.motion.open(hardware.streams["gyro", 200])
    with pytest.raises(OSError, match="already opened"):
        opened(usb, hardware, uses_imu=True)
    assert not hardware.active(hardware.stereo)


@pytest.mark.parametrize(("frames", "resets"), [(0, 1), (1, 0)])
def test_one_that_never_streams_is_reset(usb, monkeypatch, frames, resets):
    calls = []
    monkeypatch.setattr(rs.device, "hardware_reset", lambda device: calls.append(device))
    monkeypatch.setattr(realsense, "_STUCK_S", -1)
    with opened(usb, hardware := D435i()) as device:
        for at_ms in range(frames):
            hardware.show(at_ms)
        drained(device, 2)
    assert len(calls) == resets


def test_from_the_config_it_is_waited_for_mounted_and_found_again_after_a_loss(usb, monkeypatch):
    monkeypatch.setattr(live, "_RETRY_S", 0.01)
    config = Config.model_validate({"camera": {"source": "realsense", "rotation_deg": (0, 0, 0)}})
    source, of_files = read_files(config)
    assert "the RealSense's own" in [each.text for each in check_files(config, source, of_files, is_offline=True)]
    with closing(rig.open_configured(config, source, of_files)) as camera:

        def frame_of(hardware):
            hardware.set_clock()
            hardware.show(0)
            return camera.read(ImuClock(time.monotonic_ns(), 0, 0))

        for _ in range(2):
            until(lambda: "no RealSense D400" in (camera.unavailable_reason or ""))
            usb.append(hardware := D435i())
            assert len(until(lambda hardware=hardware: frame_of(hardware)).images) == 2
            usb.clear()
        left, right = rig.calibration_in_force(config, of_files, camera).cameras
    assert_allclose(right.imu_from_camera[:3, 3] - left.imu_from_camera[:3, 3], [0, 0.05, 0], atol=0.002)


def test_the_sdk_takes_our_settings_and_one_that_does_not_load_is_explained(monkeypatch):
    def fail(name):
        raise ImportError("libusb-1.0.so.0: cannot open shared object file")

    assert isinstance(realsense._new_context(rs), rs.context)
    monkeypatch.setattr(realsense.importlib, "import_module", fail)
    with pytest.raises(InputError, match=r"Install libusb-1\.0-0"):
        realsense.load_pyrealsense2()
