"""The calibration that an OAK-D carries."""

import numpy as np

from drivers.cameras.oak.library import Depthai
from drivers.errors import InputError
from drivers.samples import Array, CameraCalibration

_M_PER_CM = 0.01
_BASELINES_M = 0.01, 0.5
_NO_CALIBRATION = "Set `calibration` to a Kalibr file, or calibrate the device with Luxonis's tool."


def read_cameras(depthai: Depthai, device: Depthai, size: tuple[int, int]) -> tuple[CameraCalibration, ...]:
    """The left and the right camera, posed on the left."""
    left, right = depthai.CameraBoardSocket.CAM_B, depthai.CameraBoardSocket.CAM_C
    try:
        handler = device.readCalibration2()  # `readCalibration` would give defaults for a blank EEPROM
        right_from_left = np.array(handler.getCameraExtrinsics(left, right), float)
        right_from_left[:3, 3] *= _M_PER_CM
        rotation = _rotation(right_from_left)
        if rotation is None or not _BASELINES_M[0] < np.linalg.norm(right_from_left[:3, 3]) < _BASELINES_M[1]:
            raise InputError(f"camera.source: the OAK-D's stereo calibration is not sound. {_NO_CALIBRATION}")
        right_from_left[:3, :3] = rotation
        poses = (left, np.eye(4)), (right, np.linalg.inv(right_from_left))
        return tuple(_camera(depthai, handler, socket, size, pose) for socket, pose in poses)
    except (RuntimeError, IndexError) as error:
        _raise_if_gone(depthai, device, error)
        raise InputError(f"camera.source: the OAK-D holds no calibration ({error}). {_NO_CALIBRATION}") from None


def read_camera_from_imu(depthai: Depthai, device: Depthai) -> Array:
    """3x3, for the left camera. Many devices hold none, or zeros."""
    try:
        stated = device.readCalibration2().getCameraToImuExtrinsics(depthai.CameraBoardSocket.CAM_B)
    except (RuntimeError, IndexError) as error:
        _raise_if_gone(depthai, device, error)
        stated = np.zeros((4, 4))
    if (imu_from_camera := _rotation(np.array(stated, float))) is None:
        raise InputError(
            "imu.source: this OAK-D does not say how its IMU is turned. Set camera.imu_rotation_deg, "
            "or imu.source to autopilot."
        )
    return imu_from_camera.T


def _raise_if_gone(depthai: Depthai, device: Depthai, error: Exception) -> None:
    """A link that fails raises the same kind of error as a blank EEPROM, but does so for any question."""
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


def _rotation(transform: Array) -> Array | None:
    if not np.isfinite(transform).all():
        return None
    left, stretches, right = np.linalg.svd(transform[:3, :3])
    return left @ right if np.abs(stretches - 1).max() < 0.01 and np.linalg.det(left @ right) > 0 else None
