"""A Luxonis OAK-D on USB, through depthai 2 or 3.

It gives stereo pairs stamped at mid-exposure, the calibration in its EEPROM and, if wanted, its own IMU.
"""

import importlib
import importlib.util
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from drivers.cameras.camera import CameraSettings
from drivers.cameras.factory import left_from_right, rotation_in
from drivers.cameras.imu import ImuPairing
from drivers.cameras.live import Capture, Device, Motion, Stamp
from drivers.errors import InputError
from drivers.samples import Array, CameraCalibration

Depthai = Any  # two major versions with different types

# The library reads these as it loads.
_ENVIRONMENT = {
    "DEPTHAI_PROTOCOL": "usb",
    "DEPTHAI_DISABLE_CRASHDUMP_COLLECTION": "1",
    "DEPTHAI_TELEMETRY": "0",
    "DEPTHAI_AUTOCALIBRATION": "OFF",  # it would change the calibration under the estimator
}


def require_depthai() -> None:
    if importlib.util.find_spec("depthai") is None:
        raise InputError("camera.source: an OAK-D needs depthai. In the clone, run: pip install '.[oak]'")


def load_depthai() -> Depthai:
    require_depthai()
    os.environ.update(_ENVIRONMENT)
    return importlib.import_module("depthai")


def is_version_2(depthai: Depthai) -> bool:
    return bool(depthai.__version__.startswith("2."))


_POLL_S = 0.003
_USB_2_BITS_PER_S = 250e6  # what is left of its 480 Mbit/s in practice


class OakDevice(Device):
    def __init__(self, device_id: str | None, settings: CameraSettings) -> None:
        self._depthai = depthai = load_depthai()
        self._running: _Running | None = None
        self.gives_motion = settings.uses_imu
        with self._failures_as_os_errors():
            self._device = depthai.Device(self._find(device_id))
        try:
            with self._failures_as_os_errors():
                size = self._image_size(settings)
                self.own_cameras = () if settings.size else read_cameras(depthai, self._device, size)
                self._imu = ImuPairing(self._camera_from_imu(settings)) if settings.uses_imu else None
                self._count = settings.count if settings.size else 2
                self._advise_on_usb(size, settings.rate_hz)
                self._running = _start_pipeline(depthai, self._device, size, settings)
        except BaseException:
            self.close()
            raise

    def grab(self) -> list[Capture | Motion]:
        assert self._running
        with self._failures_as_os_errors():
            items: list[Capture | Motion] = []
            if self._imu and self._running.imu is not None:
                for packet in (each for data in self._running.imu.tryGetAll() for each in data.packets):
                    items += _paired(self._imu, packet)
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
        """Searches USB, and never opens a device by name, because a name may be a network address."""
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
        if settings.size and settings.size not in _SIZES:
            offered = ", ".join(f"{width}x{height}" for width, height in _SIZES)
            raise InputError(f"calibration: it is for {settings.size[0]}x{settings.size[1]}. An OAK-D gives {offered}.")
        return settings.size or ((640, 480) if left.height == 480 else (640, 400))

    def _camera_from_imu(self, settings: CameraSettings) -> Array:
        if self._device.getConnectedIMU() in ("", "NONE"):
            raise InputError("imu.source: this OAK-D has no IMU. Set it to autopilot.")
        stated = settings.camera_from_imu
        return read_camera_from_imu(self._depthai, self._device) if stated is None else stated

    def _advise_on_usb(self, size: tuple[int, int], rate_hz: float) -> None:
        is_usb_3 = self._device.getUsbSpeed() in (self._depthai.UsbSpeed.SUPER, self._depthai.UsbSpeed.SUPER_PLUS)
        if not is_usb_3 and 2 * 8 * size[0] * size[1] * rate_hz > _USB_2_BITS_PER_S:
            self.advice = "The OAK-D is on USB 2, too slow for these images: use a USB 3 port and cable"

    def _capture(self, group: Depthai) -> Capture:
        frames, middle = [group[side] for side in _SIDES], self._depthai.CameraExposureOffset.MIDDLE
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


def _paired(imu: ImuPairing, packet: Depthai) -> list[Motion]:
    gyro, accel = packet.gyroscope, packet.acceleroMeter
    imu.add_gyro(_ns(gyro.getTimestamp()), _ns(gyro.getTimestampDevice()), np.array([gyro.x, gyro.y, gyro.z]))
    imu.add_accel(_ns(accel.getTimestampDevice()), np.array([accel.x, accel.y, accel.z]))
    return imu.take()


def _ns(stamp: timedelta) -> int:
    return stamp // timedelta(microseconds=1) * 1000


_SIDES = "left", "right"
_SIZES = {(640, 400): "THE_400_P", (640, 480): "THE_480_P", (1280, 720): "THE_720_P", (1280, 800): "THE_800_P"}
_SYNC_WITHIN = timedelta(milliseconds=2)
# A BNO08x rounds these up to 250 and 200 Hz, and a BMI270 gives 200 Hz of each.
_ACCELEROMETER_HZ, _GYROSCOPE_HZ = 200, 200
_QUEUED_FRAMES, _QUEUED_IMU = 2, 200


@dataclass(frozen=True, slots=True)
class _Running:
    pipeline: Depthai
    frames: Depthai  # queues, which never block the device
    imu: Depthai | None


def _start_pipeline(depthai: Depthai, device: Depthai, size: tuple[int, int], settings: CameraSettings) -> _Running:
    return (_start_2 if is_version_2(depthai) else _start_3)(depthai, device, size, settings)


def _start_2(depthai: Depthai, device: Depthai, size: tuple[int, int], settings: CameraSettings) -> _Running:
    pipeline = depthai.Pipeline()
    sync = _sync(depthai, pipeline)
    for side, socket in _sockets(depthai):
        camera = pipeline.create(depthai.node.MonoCamera)
        camera.setBoardSocket(socket)
        camera.setResolution(getattr(depthai.MonoCameraProperties.SensorResolution, _SIZES[size]))
        camera.setFps(settings.rate_hz)
        camera.initialControl.setAutoExposureLimit(round(settings.max_exposure_s * 1e6))
        camera.out.link(sync.inputs[side])
    outputs = {"frames": sync.out} | ({"imu": _imu(depthai, pipeline).out} if settings.uses_imu else {})
    for name, output in outputs.items():
        link = pipeline.create(depthai.node.XLinkOut)
        link.setStreamName(name)
        output.link(link.input)
    device.startPipeline(pipeline)
    imu = device.getOutputQueue("imu", _QUEUED_IMU, False) if settings.uses_imu else None
    return _Running(pipeline, device.getOutputQueue("frames", _QUEUED_FRAMES, False), imu)


def _start_3(depthai: Depthai, device: Depthai, size: tuple[int, int], settings: CameraSettings) -> _Running:
    device.setMaxReconnectionAttempts(0)  # we reopen it ourselves, and say so
    pipeline = depthai.Pipeline(device)
    sync = _sync(depthai, pipeline)
    for side, socket in _sockets(depthai):
        camera = pipeline.create(depthai.node.Camera).build(socket)
        camera.initialControl.setAutoExposureLimit(round(settings.max_exposure_s * 1e6))
        output = camera.requestOutput(size, depthai.ImgFrame.Type.GRAY8, fps=settings.rate_hz, enableUndistortion=False)
        output.link(sync.inputs[side])
    frames = sync.out.createOutputQueue(_QUEUED_FRAMES, False)
    imu = _imu(depthai, pipeline).out.createOutputQueue(_QUEUED_IMU, False) if settings.uses_imu else None
    pipeline.start()
    return _Running(pipeline, frames, imu)


def _sockets(depthai: Depthai) -> list[tuple[str, Depthai]]:
    return list(zip(_SIDES, (depthai.CameraBoardSocket.CAM_B, depthai.CameraBoardSocket.CAM_C), strict=True))


def _sync(depthai: Depthai, pipeline: Depthai) -> Depthai:
    pipeline.setXLinkChunkSize(0)  # for the least latency
    sync = pipeline.create(depthai.node.Sync)
    sync.setSyncThreshold(_SYNC_WITHIN)
    return sync


def _imu(depthai: Depthai, pipeline: Depthai) -> Depthai:
    imu = pipeline.create(depthai.node.IMU)
    for name, rate_hz in ("ACCELEROMETER", _ACCELEROMETER_HZ), ("GYROSCOPE", _GYROSCOPE_HZ):
        # Late versions give the chip's own axes as RAW, and those of the calibration as UNCALIBRATED.
        has_both = hasattr(depthai.IMUSensor, "ACCELEROMETER_UNCALIBRATED")
        imu.enableIMUSensor(getattr(depthai.IMUSensor, f"{name}_{'UNCALIBRATED' if has_both else 'RAW'}"), rate_hz)
    imu.setBatchReportThreshold(1)
    imu.setMaxBatchReports(10)
    return imu


_M_PER_CM = 0.01
_NO_CALIBRATION = "Set `calibration` to a Kalibr file, or calibrate the device with Luxonis's tool."


def read_cameras(depthai: Depthai, device: Depthai, size: tuple[int, int]) -> tuple[CameraCalibration, ...]:
    """The left and the right camera, posed on the left."""
    left, right = depthai.CameraBoardSocket.CAM_B, depthai.CameraBoardSocket.CAM_C
    try:
        handler = device.readCalibration2()  # `readCalibration` would give defaults for a blank EEPROM
        right_from_left = np.array(handler.getCameraExtrinsics(left, right), float)
        right_from_left[:3, 3] *= _M_PER_CM
        if (right_pose := left_from_right(right_from_left)) is None:
            raise InputError(f"camera.source: the OAK-D's stereo calibration is not valid. {_NO_CALIBRATION}")
        poses = (left, np.eye(4)), (right, right_pose)
        return tuple(_camera(depthai, handler, socket, size, pose) for socket, pose in poses)
    except (RuntimeError, IndexError) as error:
        _raise_if_gone(depthai, device, error)
        raise InputError(f"camera.source: the OAK-D holds no calibration ({error}). {_NO_CALIBRATION}") from None


def read_camera_from_imu(depthai: Depthai, device: Depthai) -> Array:
    """The 3x3 rotation to the left camera. Many devices hold none, or zeros."""
    try:
        stated = device.readCalibration2().getCameraToImuExtrinsics(depthai.CameraBoardSocket.CAM_B)
    except (RuntimeError, IndexError) as error:
        _raise_if_gone(depthai, device, error)
        stated = np.zeros((4, 4))
    if (imu_from_camera := rotation_in(np.array(stated, float))) is None:
        raise InputError(
            "imu.source: this OAK-D does not say how its IMU is rotated. Set camera.imu_rotation_deg, "
            "or imu.source to autopilot."
        )
    return imu_from_camera.T


def _raise_if_gone(depthai: Depthai, device: Depthai, error: Exception) -> None:
    """Tells a failed link from a blank EEPROM. Both raise the same error, but a failed link does so for any query."""
    if isinstance(error, depthai.XLinkError):
        raise error
    device.getConnectedCameraFeatures()


def _camera(
    depthai: Depthai, handler: Depthai, socket: Depthai, size: tuple[int, int], pose: Array
) -> CameraCalibration:
    (fx, _, cx), (_, fy, cy), _ = handler.getCameraIntrinsics(socket, *size)
    terms = (*handler.getDistortionCoefficients(socket), 0.0, 0.0, 0.0, 0.0)
    model = handler.getDistortionModel(socket)
    if model == depthai.CameraModel.Fisheye:
        return CameraCalibration(*size, (fx, fy, cx, cy), "equidistant", terms[:4], pose)
    if model != depthai.CameraModel.Perspective:
        raise InputError(f"camera.source: the OAK-D's lens model, {model.name}, is not supported. {_NO_CALIBRATION}")
    return CameraCalibration(*size, (fx, fy, cx, cy), "radtan", terms[: max(len(terms) - 4, 4)], pose)
