"""Writes samples as an ASL folder that reads back exactly."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self, TextIO

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.asl_format import (
    ATTITUDE,
    BARO,
    CAMERAS,
    COLUMNS,
    DATA_FILE,
    GPS,
    IMAGE_FOLDER,
    IMU,
    ODOMETRY,
    RANGE,
    SENSOR_FILE,
    TRUTH,
)
from drivers.recordings.calibration.entries import stated_lens
from drivers.samples import (
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Calibration,
    CameraCalibration,
    ExternalPose,
    Frame,
    GpsSample,
    ImuSample,
    RangeSample,
    Trajectory,
)

_SIGNATURE_FILE, _SIGNATURE = "body.yaml", b"comment: written by companion, which may write over this folder\n"
_HEADERS = {
    **dict.fromkeys(CAMERAS, "filename"),
    IMU: "w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]",
    GPS: "lat [deg],lon [deg],alt [m],v_n [m s^-1],v_e [m s^-1],v_d [m s^-1],h_acc [m],v_acc [m],fix_type,satellites",
    BARO: "pressure [Pa],temperature [degC]",
    RANGE: "distance [m]",
    ATTITUDE: "q_w,q_x,q_y,q_z",
    ODOMETRY: "p_x,p_y,p_z,q_w,q_x,q_y,q_z",
    TRUTH: "p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
}
_SENSOR_TYPES = {
    IMU: "imu",
    GPS: "gps",
    BARO: "barometer",
    RANGE: "rangefinder",
    ATTITUDE: "attitude",
    ODOMETRY: "odometry",
    TRUTH: "ground-truth",
}
_FAST_PNG = [cv2.IMWRITE_PNG_COMPRESSION, 1, cv2.IMWRITE_PNG_STRATEGY, cv2.IMWRITE_PNG_STRATEGY_RLE]


class AslWriter:
    """A context manager. The IMU is the body frame, and a sensor's folder appears with its first sample."""

    def __init__(self, path: Path, calibration: Calibration, imu_from_sensor: Array | None = None) -> None:
        """`imu_from_sensor` is the external odometry's mount. Without it, odom0 states none."""
        self._sensors = path / "mav0"
        self._calibration = calibration
        self._mounts = {ODOMETRY: imu_from_sensor, RANGE: None}  # of the sensors that need not state one
        self._tables: dict[str, TextIO] = {}
        self._open_files = ExitStack()
        _prepare_folder(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open_files.close()

    def write(self, sample: AutopilotSample | Frame) -> None:
        """The landed state, the origin and an odometry's epoch have no place in the format, and are left out."""
        match sample:
            case ImuSample():
                self._row(IMU, sample.time_ns, [*sample.gyro, *sample.accel])
            case Frame():
                self._write_frame(sample)
            case GpsSample():
                place = (sample.latitude_deg, sample.longitude_deg, sample.altitude_m)
                quality = (sample.horizontal_accuracy_m, sample.vertical_accuracy_m, sample.fix_type, sample.satellites)
                self._row(GPS, sample.time_ns, [*place, *sample.velocity_ned, *quality])
            case BaroSample():
                self._row(BARO, sample.time_ns, [sample.pressure_pa, sample.temperature_c])
            case RangeSample():
                self._mounts[RANGE] = sample.imu_from_sensor
                self._row(RANGE, sample.time_ns, [sample.distance_m])
            case AttitudeSample():
                self._row(
                    ATTITUDE, sample.time_ns, Rotation.from_matrix(sample.ned_from_imu).as_quat(scalar_first=True)
                )
            case ExternalPose():
                quaternion = Rotation.from_matrix(sample.odom_from_sensor).as_quat(scalar_first=True)
                self._row(ODOMETRY, sample.time_ns, [*sample.position, *quaternion])

    def write_truth(self, truth: Trajectory) -> None:
        for time_ns, position, quaternion in zip(truth.times_ns, truth.positions, truth.quaternions, strict=True):
            self._row(TRUTH, int(time_ns), [*position, *quaternion])

    def _write_frame(self, frame: Frame) -> None:
        name = f"{frame.time_ns}.png"
        for camera, image in zip(CAMERAS, frame.images, strict=False):
            if camera not in self._tables:
                self._start(camera)
            # The image goes first, so that no row ever names a file that is not there.
            (self._sensors / camera / IMAGE_FOLDER / name).write_bytes(cv2.imencode(".png", image, _FAST_PNG)[1].data)
            self._row(camera, frame.time_ns, [name])

    def _row(self, sensor: str, time_ns: int, values: Iterable[object]) -> None:
        if sensor not in self._tables:
            self._start(sensor)
        self._tables[sensor].write(f"{time_ns},{','.join(map(str, values))}\n")

    def _start(self, sensor: str) -> None:
        folder = self._sensors / sensor
        (folder / IMAGE_FOLDER if sensor in CAMERAS else folder).mkdir(parents=True, exist_ok=True)
        description = yaml.safe_dump(self._describe(sensor), sort_keys=False, default_flow_style=None)
        (folder / SENSOR_FILE).write_text(description, encoding="utf-8")
        table = self._open_files.enter_context((folder / DATA_FILE).open("w", encoding="ascii", newline="\n"))
        table.write(f"#timestamp [ns],{_HEADERS[sensor]}\n")
        self._tables[sensor] = table

    def _describe(self, sensor: str) -> dict[str, Any]:
        if sensor in CAMERAS:
            return _describe_camera(self._calibration.cameras[CAMERAS.index(sensor)])
        if sensor in self._mounts:
            mount = {} if (stated := self._mounts[sensor]) is None else {"T_BS": _matrix(stated)}
            return {"sensor_type": _SENSOR_TYPES[sensor], **mount}
        noise = self._calibration.imu_noise
        terms = {key: float(value) for key, value in asdict(noise).items()} if sensor == IMU and noise else {}
        return {"sensor_type": _SENSOR_TYPES[sensor], "T_BS": _matrix(np.eye(4)), **terms}


def _describe_camera(camera: CameraCalibration) -> dict[str, Any]:
    model, intrinsics, distortion_model, terms = stated_lens(camera)
    return {
        "sensor_type": "camera",
        "T_BS": _matrix(camera.imu_from_camera),
        "resolution": [int(camera.width), int(camera.height)],
        "camera_model": model,
        "intrinsics": intrinsics,
        "distortion_model": "radial-tangential" if distortion_model == "radtan" else "equidistant",
        "distortion_coefficients": terms,
        "timeshift_cam_imu": float(camera.time_offset_s),
    }


def _matrix(transform: Array) -> dict[str, Any]:
    return {"cols": 4, "rows": 4, "data": transform.ravel().tolist()}


def _prepare_folder(path: Path) -> None:
    """Removes the files that an earlier run wrote, and keeps those that a user added."""
    signature = path / "mav0" / _SIGNATURE_FILE
    if signature.is_file() and signature.read_bytes() == _SIGNATURE:
        for sensor in COLUMNS:
            _clear(path / "mav0" / sensor)
    elif path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path}: it holds something that companion did not write. Choose a new or empty folder.")
    signature.parent.mkdir(parents=True, exist_ok=True)
    signature.write_bytes(_SIGNATURE)


def _clear(folder: Path) -> None:
    for link in filter(Path.is_symlink, (folder, folder / IMAGE_FOLDER)):
        link.unlink()  # what it points to belongs to someone else
    frames = [file for file in (folder / IMAGE_FOLDER).glob("*.png") if file.stem.lstrip("-").isdigit()]
    for file in (*frames, folder / DATA_FILE, folder / SENSOR_FILE):
        file.unlink(missing_ok=True)
    for emptied in (folder / IMAGE_FOLDER, folder):
        if emptied.is_dir() and not any(emptied.iterdir()):
            emptied.rmdir()
