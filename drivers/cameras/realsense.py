"""An Intel RealSense D400 on USB, such as a D435i or a D455, through pyrealsense2.

It gives both infrared images stamped at mid-exposure, the factory calibration and, if wanted, its own IMU. The sensors
are driven directly, because the SDK's pipeline holds samples back to match them into sets.
"""

import importlib
import importlib.util
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from drivers.cameras.camera import CameraSettings, rate_rank, reaches
from drivers.cameras.factory import left_from_right
from drivers.cameras.imu import ImuPairing
from drivers.cameras.live import GRAB_WAIT_S, Capture, Device, Motion, Stamp
from drivers.cameras.realsense_clock import RealSenseClock
from drivers.errors import InputError
from drivers.samples import Array, CameraCalibration

Sdk = Any  # pyrealsense2 and its objects, which have no types

_USUAL_SIZE = 848, 480  # the whole view; 640x480 crops it
_LEFT, _RIGHT = 1, 2  # the infrared streams' indices
_IMU_HZ = 200
_QUEUED = 256  # images and IMU samples together: half a second
_LIT_FRAMES = 15
_STUCK_S = 5.0
_SEE_DOCS = "See docs/cameras.md."
_NO_CALIBRATION = "Set `calibration` to a Kalibr file, or run `companion calibrate --board SPEC`."
_NO_METADATA = "gives no hardware stamps, as the kernel does not pass on its metadata"


def require_pyrealsense2() -> None:
    if importlib.util.find_spec("pyrealsense2") is None:
        raise InputError(
            "camera.source: a RealSense needs pyrealsense2. In the clone, run: pip install '.[realsense]'. "
            "For a Jetson or a Raspberry Pi, see docs/cameras.md."
        )


def load_pyrealsense2() -> Sdk:
    require_pyrealsense2()
    try:
        return importlib.import_module("pyrealsense2")
    except ImportError as error:
        remedy = "Install libusb-1.0-0." if "libusb" in str(error) else _SEE_DOCS
        raise InputError(f"camera.source: pyrealsense2 does not load ({error}). {remedy}") from None


class RealSenseDevice(Device):
    def __init__(self, serial: str | None, settings: CameraSettings) -> None:
        self._rs = rs = load_pyrealsense2()
        self._clock, self._opened = RealSenseClock(), ExitStack()
        self._count = settings.count if settings.size else 2
        self._waiting: dict[int, Sdk] = {}  # the newest frame of each side
        self._lit_frames = 0
        self._silent_since_s: float | None = time.monotonic()
        self.gives_motion = settings.uses_imu
        # The SDK has already turned the IMU's samples onto the left camera's axes.
        self._imu = ImuPairing(np.eye(3) if settings.camera_from_imu is None else settings.camera_from_imu)
        with ExitStack() as opened, _failures_as_os_errors():
            self._context = _new_context(rs)
            self._device = _find(rs, self._context, serial)
            self._stereo, pair = self._infrared_pair(settings)
            motion = self._motion_streams() if settings.uses_imu else None
            self.own_cameras = () if settings.size else _read_cameras(rs, *pair)
            self._set_up(settings.max_exposure_s)
            # Frames that are not kept come from a pool of 16, which the IMU would empty in 80 ms.
            self._queue = rs.frame_queue(_QUEUED, keep_frames=True)
            for sensor, profiles in (self._stereo, pair), *([motion] if motion else []):
                self._set(sensor, rs.option.global_time_enabled, 1)
                sensor.open(profiles)
                opened.callback(sensor.close)
                sensor.start(self._queue)
                opened.callback(sensor.stop)
            self._opened = opened.pop_all()

    def grab(self) -> list[Capture | Motion]:
        with _failures_as_os_errors():
            is_there, frame = self._queue.try_wait_for_frame(round(1000 * GRAB_WAIT_S))
            if not is_there:
                return []
            return [*self._add_motion(frame)] if frame.is_motion_frame() else [*self._add_image(frame)]

    def close(self) -> None:
        with suppress(RuntimeError):  # one that is unplugged fails to stop
            self._opened.close()
        if self._silent_since_s is not None and time.monotonic() - self._silent_since_s > _STUCK_S:
            with suppress(RuntimeError):  # one that opens but never streams stays so until it is reset
                self._device.hardware_reset()

    def _infrared_pair(self, settings: CameraSettings) -> tuple[Sdk, list[Sdk]]:
        """The Y8 images are the rectified ones, which the factory calibration describes."""
        rs, size = self._rs, settings.size or _USUAL_SIZE
        sensor, profiles = self._streams_of(rs.stream.infrared, rs.format.y8)
        videos = [each.as_video_stream_profile() for each in profiles]
        offered = {((each.width(), each.height()), each.fps(), each.stream_index()): each for each in videos}
        paired = [(each, rate) for each, rate, index in offered if index == _RIGHT and (each, rate, _LEFT) in offered]
        rates_hz = [rate for each, rate in paired if each == size]
        is_usb_2 = _info(self._device, rs.camera_info.usb_type_descriptor).startswith("2")
        if not rates_hz:
            if is_usb_2:
                raise OSError("it is on USB 2, too slow for both images (use a USB 3 port and cable)")
            sizes = ", ".join(f"{width}x{height}" for width, height in sorted({each for each, _ in paired}))
            raise InputError(
                f"{'calibration' if settings.size else 'camera.source'}: {size[0]}x{size[1]} images are needed. "
                f"This RealSense gives {sizes or 'no infrared pair'}."
            )
        rate_hz = min(rates_hz, key=lambda each: rate_rank(each, settings.rate_hz))
        if not reaches(rate_hz, settings.rate_hz):
            self._advise(f"The RealSense gives at most {rate_hz} Hz" + ": use a USB 3 port and cable" * is_usb_2)
        return sensor, [offered[size, rate_hz, index] for index in (_LEFT, _RIGHT)]

    def _motion_streams(self) -> tuple[Sdk, list[Sdk]]:
        rs = self._rs
        (sensor, gyros), (_, accels) = (
            self._streams_of(each, rs.format.motion_xyz32f) for each in (rs.stream.gyro, rs.stream.accel)
        )
        if not (gyros and accels):
            raise InputError(
                "imu.source: this RealSense shows no IMU. It has none, or the system does not let the SDK reach it. "
                f"Set it to autopilot. {_SEE_DOCS}"
            )
        return sensor, [min(each, key=lambda profile: rate_rank(profile.fps(), _IMU_HZ)) for each in (gyros, accels)]

    def _streams_of(self, kind: Sdk, pixel_format: Sdk) -> tuple[Sdk, list[Sdk]]:
        for sensor in self._device.query_sensors():
            profiles = sensor.get_stream_profiles()
            if found := [each for each in profiles if (each.stream_type(), each.format()) == (kind, pixel_format)]:
                return sensor, found
        return None, []

    def _set_up(self, max_exposure_s: float) -> None:
        """The limit on the exposure can be set only before the sensor is opened."""
        option, sensor = self._rs.option, self._stereo
        # The emitter's dots move with the camera, so tracking them would say that it stands still.
        self._set(sensor, option.emitter_enabled, 0)
        self._set(sensor, option.enable_auto_exposure, 1)
        self._set(sensor, option.auto_exposure_limit_toggle, 1)
        if not self._set(sensor, option.auto_exposure_limit, round(max_exposure_s * 1e6)):
            self._advise("The RealSense cannot limit its exposure: update its firmware to 5.13 or newer")

    def _set(self, sensor: Sdk, option: Sdk, value: float) -> bool:
        if not sensor.supports(option):
            return False
        limits = sensor.get_option_range(option)
        sensor.set_option(option, min(max(value, limits.min), limits.max))
        return True

    def _advise(self, text: str) -> None:
        self.advice = f"{self.advice}. {text}" if self.advice else text

    def _add_image(self, frame: Sdk) -> list[Capture]:
        self._silent_since_s = None
        self._waiting[frame.get_profile().stream_index()] = frame
        left, right = self._waiting.get(_LEFT), self._waiting.get(_RIGHT)
        if left is None or right is None or left.get_frame_number() != right.get_frame_number():
            return []
        self._waiting.clear()
        keys = self._rs.frame_metadata_value
        if self._is_lit(left) or (stamp := self._stamp(left, _metadata(left, keys.sensor_timestamp))) is None:
            return []
        images = tuple(np.array(each.get_data(), np.uint8) for each in (left, right)[: self._count])
        exposure_us = _metadata(left, keys.actual_exposure)
        return [Capture(stamp, images, exposure_us / 1e6 if exposure_us else None)]

    def _is_lit(self, frame: Sdk) -> bool:
        is_lit = bool(_metadata(frame, self._rs.frame_metadata_value.frame_laser_power_mode))
        self._lit_frames = self._lit_frames + 1 if is_lit else 0
        if self._lit_frames > _LIT_FRAMES:
            raise OSError("its emitter does not turn off")
        if self._lit_frames == 1:
            self._set(self._stereo, self._rs.option.emitter_enabled, 0)
        return is_lit

    def _add_motion(self, frame: Sdk) -> list[Motion]:
        if (stamp := self._stamp(frame)) is None or stamp.device_ns is None:
            return []
        data = frame.as_motion_frame().get_motion_data()
        reading = np.array([data.x, data.y, data.z])
        if frame.get_profile().stream_type() == self._rs.stream.gyro:
            self._imu.add_gyro(stamp.ns, stamp.device_ns, reading)
        else:
            self._imu.add_accel(stamp.device_ns, reading)
        return self._imu.take()

    def _stamp(self, frame: Sdk, exposed_us: int | None = None) -> Stamp | None:
        """A frame's own stamp is the start of its readout, and `exposed_us` the middle of its exposure."""
        rs = self._rs
        counter_us = _metadata(frame, rs.frame_metadata_value.frame_timestamp)
        domain = frame.get_frame_timestamp_domain()
        if counter_us is None or domain == rs.timestamp_domain.system_time:
            return self._arrival(frame)
        if domain == rs.timestamp_domain.global_time:
            self._clock.observe(counter_us, frame.get_timestamp())
        return self._clock.stamp(counter_us if exposed_us is None else exposed_us)

    def _arrival(self, frame: Sdk) -> Stamp | None:
        if self.gives_motion:
            raise InputError(f"imu.source: the RealSense {_NO_METADATA}. Set it to autopilot. {_SEE_DOCS}")
        if _NO_METADATA not in (self.advice or ""):
            self._advise(f"The RealSense {_NO_METADATA}")
        host_ns = self._clock.host_ns(frame.get_timestamp())
        return None if host_ns is None else Stamp(host_ns)


def _new_context(rs: Sdk) -> Sdk:
    """Each opening lists the devices afresh. DDS would search the network for more."""
    return rs.context('{"dds": {"enabled": false}}')


def _find(rs: Sdk, context: Sdk, serial: str | None) -> Sdk:
    found = {
        _info(each, rs.camera_info.serial_number): each
        for each in context.query_devices()
        if _info(each, rs.camera_info.product_line) == "D400" and not each.is_update_device()
    }
    if not found:
        raise OSError("no RealSense D400 is on USB (check the cable and the udev rule)")
    if serial is None and len(found) > 1:
        names = ", ".join(f"realsense:{each}" for each in found)
        raise InputError(f"camera.source: there are several RealSense devices. Name one: {names}.")
    if serial is not None and serial not in found:
        raise OSError(f"it is not on USB (there is {', '.join(found)})")
    return found[serial or next(iter(found))]


def _read_cameras(rs: Sdk, left: Sdk, right: Sdk) -> tuple[CameraCalibration, ...]:
    """The left and the right camera, posed on the left."""
    stated, right_from_left = left.get_extrinsics_to(right), np.eye(4)
    right_from_left[:3, :3] = np.reshape(stated.rotation, (3, 3), order="F")
    right_from_left[:3, 3] = stated.translation
    pose, lenses = left_from_right(right_from_left), (left.get_intrinsics(), right.get_intrinsics())
    if pose is None or pose[0, 3] <= 0 or not all(map(_is_lens, lenses)):
        raise InputError(f"camera.source: the RealSense's calibration is not valid. {_NO_CALIBRATION}")
    return _camera(rs, lenses[0], np.eye(4)), _camera(rs, lenses[1], pose)


def _is_lens(lens: Sdk) -> bool:
    is_finite = np.isfinite([lens.fx, lens.fy, *lens.coeffs]).all()
    return bool(is_finite and min(lens.fx, lens.fy) > 0 and 0 < lens.ppx < lens.width and 0 < lens.ppy < lens.height)


def _camera(rs: Sdk, lens: Sdk, pose: Array) -> CameraCalibration:
    terms: Sequence[float] = lens.coeffs
    if any(terms) and lens.model != rs.distortion.brown_conrady:
        raise InputError(
            f"camera.source: the RealSense's lens model, {lens.model.name}, is not supported. {_NO_CALIBRATION}"
        )
    intrinsics = lens.fx, lens.fy, lens.ppx, lens.ppy
    return CameraCalibration(
        lens.width, lens.height, intrinsics, "radtan", tuple(terms if terms[4] else terms[:4]), pose
    )


def _info(device: Sdk, key: Sdk) -> str:
    return str(device.get_info(key)) if device.supports(key) else ""


def _metadata(frame: Sdk, key: Sdk) -> int | None:
    return int(frame.get_frame_metadata(key)) if frame.supports_frame_metadata(key) else None


@contextmanager
def _failures_as_os_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error).strip().partition("\n")[0].rstrip(".")[:120] or "its link has failed") from error
