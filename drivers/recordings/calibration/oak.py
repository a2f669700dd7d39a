"""An OAK-D's calibration, as DepthAI dumps its EEPROM to JSON. Lengths there are centimetres."""

from dataclasses import replace

import numpy as np

from drivers.files.documents import Entry
from drivers.recordings.calibration.entries import (
    checked_size,
    read_camera_matrix,
    read_distortion,
    read_rotation,
)
from drivers.samples import Array, CameraCalibration

_M_PER_CM = 0.01
_BASELINES_M = 0.01, 0.5
_LEFT, _RIGHT = 1, 2  # the usual sockets
_MODELS = {0: "radtan", 1: "equidistant"}


def read_oak_cameras(document: Entry) -> list[CameraCalibration]:
    """The stereo pair, posed on the left camera. Any IMU that the file places is the device's, not the autopilot's."""
    listed = document.require("cameraData")
    cameras = _by_socket(listed)
    if len(cameras) == 1:
        return [_camera(each, np.eye(4)) for each in cameras.values()]
    stereo = document.get("stereoRectificationData")
    left, right = _socket(stereo, "leftCameraSocket", _LEFT), _socket(stereo, "rightCameraSocket", _RIGHT)
    if not {left, right} <= cameras.keys():
        raise listed.error(f"the stereo pair, on sockets {left} and {right}, is missing. Dump the EEPROM again.")
    from_left, from_right = _chain(cameras, left), _chain(cameras, right)
    if (shared := next((socket for socket in from_left if socket in from_right), None)) is None:
        raise listed.error("no extrinsics link the left camera to the right. Calibrate the device again.")
    left_from_right = np.linalg.inv(from_left[shared]) @ from_right[shared]
    if not _BASELINES_M[0] < (baseline_m := np.linalg.norm(left_from_right[:3, 3])) < _BASELINES_M[1]:
        raise listed.error(f"the baseline is {baseline_m / _M_PER_CM:.3g} cm. Give each translation in centimetres.")
    if left_from_right[0, 3] < -baseline_m / 2:
        raise listed.error(
            f"the right camera lies {baseline_m / _M_PER_CM:.3g} cm to the left of the left one. Likely causes: the "
            "cameras are swapped, or a translation has the wrong sign. Calibrate the device again."
        )
    return [_camera(cameras[left], np.eye(4)), _camera(cameras[right], left_from_right)]


def _by_socket(listed: Entry) -> dict[int, Entry]:
    cameras = {}
    for pair in listed.value if isinstance(listed.value, list) else [listed]:
        if not isinstance(pair.value, list) or len(pair.value) != 2:
            raise pair.error("expected a list of [socket, camera] pairs. Dump the EEPROM again.")
        cameras[int(pair.value[0].number())] = pair.value[1]
    return cameras


def _socket(parent: Entry | None, key: str, default: int) -> int:
    """DepthAI writes -1 for none."""
    return int(entry.number()) if parent and (entry := parent.get(key)) and entry.number() >= 0 else default


def _chain(cameras: dict[int, Entry], socket: int) -> dict[int, Array]:
    """Each camera's pose is stated relative to the next. This follows that chain, starting at one socket."""
    poses: dict[int, Array] = {socket: np.eye(4)}
    while socket in cameras and (link := cameras[socket].get("extrinsics")):
        if (following := _socket(link, "toCameraSocket", socket)) in poses:
            break
        step = np.eye(4)
        step[:3, :3] = read_rotation(link.require("rotationMatrix"))
        step[:3, 3] = [_M_PER_CM * link.require("translation").require(axis).number() for axis in "xyz"]
        poses[following], socket = step @ poses[socket], following
    return poses


def _camera(camera: Entry, pose: Array) -> CameraCalibration:
    width = camera.require("width")
    size = checked_size(width, [width.number(), camera.require("height").number()])
    intrinsics = read_camera_matrix(camera.require("intrinsicMatrix"), size)
    kind = camera.get("cameraType") or replace(camera, value="0")
    named = replace(kind, value=_MODELS.get(int(kind.number()), kind.value))
    return CameraCalibration(*size, intrinsics, *read_distortion(camera, named, ("distortionCoeff",)), pose)
