"""An OAK-D on USB as a device: stereo pairs stamped at mid-exposure, and its IMU if wanted."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import numpy as np

from drivers.cameras.camera import CameraSettings
from drivers.cameras.device import Capture, Device, Motion, Stamp
from drivers.cameras.oak import eeprom, pipelines
from drivers.cameras.oak.library import Depthai, is_version_2, load_depthai
from drivers.errors import InputError
from drivers.samples import Array

_POLL_S = 0.003
_USB_2_BITS_PER_S = 250e6  # what is left of its 480 Mbit/s in practice


class OakDevice(Device):
    def __init__(self, device_id: str | None, settings: CameraSettings) -> None:
        self._depthai = depthai = load_depthai()
        self._running: pipelines.Running | None = None
        self.gives_motion = settings.uses_imu
        with self._failures_as_os_errors():
            self._device = depthai.Device(self._find(device_id))
        try:
            with self._failures_as_os_errors():
                size = self._image_size(settings)
                self.own_cameras = () if settings.size else eeprom.read_cameras(depthai, self._device, size)
                self._imu = _ImuPairing(self._camera_from_imu(settings)) if settings.uses_imu else None
                self._count = settings.count if settings.size else 2
                self._advise_on_usb(size, settings.rate_hz)
                self._running = pipelines.start(depthai, self._device, size, settings)
        except BaseException:
            self.close()
            raise

    def grab(self) -> list[Capture | Motion]:
        assert self._running
        with self._failures_as_os_errors():
            items: list[Capture | Motion] = []
            if self._imu and self._running.imu is not None:
                for packet in (each for data in self._running.imu.tryGetAll() for each in data.packets):
                    items += self._imu.add(packet)
            items += [self._capture(group) for group in self._running.frames.tryGetAll()]
        if not items:
            time.sleep(_POLL_S)  # version 2 has no wait with a time limit
        return items

    def close(self) -> None:
        with suppress(OSError), self._failures_as_os_errors():
            try:
                if self._running and not is_version_2(self._depthai):
                    self._running.pipeline.stop()
            finally:
                self._device.close()

    def _find(self, device_id: str | None) -> Depthai:
        """By a search and never by name, since a name may be a network address."""
        found = {
            (each.getMxId() if is_version_2(self._depthai) else each.getDeviceId()): each
            for each in self._depthai.Device.getAllAvailableDevices()
            if each.protocol == self._depthai.XLinkProtocol.X_LINK_USB_VSC
        }
        if not found:
            raise OSError("none is free on USB (check the cable, its power and the udev rule)")
        if device_id is None and len(found) > 1:
            raise InputError(f"camera.source: there are several OAK devices. Name one: oak:{', oak:'.join(found)}.")
        if device_id is not None and device_id not in found:
            raise OSError(f"it is not on USB (there is {', '.join(found)})")
        return found[device_id or next(iter(found))]

    def _image_size(self, settings: CameraSettings) -> tuple[int, int]:
        sensors = {each.socket: each for each in self._device.getConnectedCameraFeatures()}
        left, right = (sensors.get(getattr(self._depthai.CameraBoardSocket, name)) for name in ("CAM_B", "CAM_C"))
        if left is None or right is None:
            raise OSError("it shows no stereo pair (check its power, and that it is an OAK-D)")
        if settings.size and settings.size not in pipelines.SIZES:
            offered = ", ".join(f"{width}x{height}" for width, height in pipelines.SIZES)
            raise InputError(f"calibration: it is for {settings.size[0]}x{settings.size[1]}. An OAK-D gives {offered}.")
        return settings.size or ((640, 480) if left.height == 480 else (640, 400))

    def _camera_from_imu(self, settings: CameraSettings) -> Array:
        if self._device.getConnectedIMU() in ("", "NONE"):
            raise InputError("imu.source: this OAK-D has no IMU. Set it to autopilot.")
        stated = settings.camera_from_imu
        return eeprom.read_camera_from_imu(self._depthai, self._device) if stated is None else stated

    def _advise_on_usb(self, size: tuple[int, int], rate_hz: float) -> None:
        is_usb_3 = self._device.getUsbSpeed() in (self._depthai.UsbSpeed.SUPER, self._depthai.UsbSpeed.SUPER_PLUS)
        if not is_usb_3 and 2 * 8 * size[0] * size[1] * rate_hz > _USB_2_BITS_PER_S:
            self.advice = "The OAK-D is on USB 2, too slow for these images: use a USB 3 port and cable"

    def _capture(self, group: Depthai) -> Capture:
        frames, middle = [group[side] for side in pipelines.SIDES], self._depthai.CameraExposureOffset.MIDDLE
        stamp = Stamp(_ns(frames[0].getTimestamp(middle)), _ns(frames[0].getTimestampDevice(middle)))
        images = tuple(np.asarray(frame.getCvFrame(), np.uint8) for frame in frames[: self._count])
        return Capture(stamp, images, frames[0].getExposureTime().total_seconds() or None)

    @contextmanager
    def _failures_as_os_errors(self) -> Iterator[None]:
        closed = getattr(getattr(self._depthai, "MessageQueue", None), "QueueException", RuntimeError)
        try:
            yield
        except (RuntimeError, closed) as error:
            raise OSError(str(error).partition("\n")[0].rstrip(".")[:120] or "its link has failed") from error


class _ImuPairing:
    """The two sensors run at rates of their own. The accelerometer is interpolated to the gyro's stamps."""

    def __init__(self, camera_from_imu: Array) -> None:
        self._camera_from_imu = camera_from_imu
        self._gyros: deque[tuple[Stamp, int, Array]] = deque(maxlen=50)
        self._accel: tuple[int, Array] | None = None
        self._gyro_ns = -1

    def add(self, packet: Depthai) -> list[Motion]:
        gyro_ns, gyro = self._reading(packet.gyroscope)
        if gyro_ns > self._gyro_ns:
            self._gyro_ns = gyro_ns
            self._gyros.append((Stamp(_ns(packet.gyroscope.getTimestamp()), gyro_ns), gyro_ns, gyro))
        after_ns, after = self._reading(packet.acceleroMeter)
        before_ns, before = self._accel or (after_ns - 1, after)
        if after_ns <= before_ns:
            return []
        self._accel, motions = (after_ns, after), []
        while self._gyros and self._gyros[0][1] <= after_ns:
            stamp, time_ns, gyro = self._gyros.popleft()
            motions.append(
                Motion(stamp, gyro, after + (before - after) * min((after_ns - time_ns) / (after_ns - before_ns), 2))
            )
        return motions

    def _reading(self, report: Depthai) -> tuple[int, Array]:
        return _ns(report.getTimestampDevice()), self._camera_from_imu @ np.array([report.x, report.y, report.z])


def _ns(stamp: timedelta) -> int:
    return stamp // timedelta(microseconds=1) * 1000
