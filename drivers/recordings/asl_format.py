"""The names and columns of an ASL folder, shared by its reader and its writer."""

from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.tables import Columns

CAMERAS = ("cam0", "cam1")
IMU, GPS, BARO, ATTITUDE, TRUTH = "imu0", "gps0", "baro0", "att0", "state_groundtruth_estimate0"
ODOMETRY = "odom0"
DATA_FILE, SENSOR_FILE, IMAGE_FOLDER = "data.csv", "sensor.yaml", "data"

_GPS_NAMES = ("lat", "lon", "alt", "v_n", "v_e", "v_d", "h_acc", "v_acc", "fix_type", "satellites")
COLUMNS = {
    **dict.fromkeys(CAMERAS, Columns(("filename",), is_text=True)),
    IMU: Columns(("w_x", "w_y", "w_z", "a_x", "a_y", "a_z")),
    GPS: Columns(_GPS_NAMES, may_be_unknown=_GPS_NAMES),
    BARO: Columns(("pressure", "temperature"), may_be_unknown=("temperature",)),
    ATTITUDE: Columns(("q_w", "q_x", "q_y", "q_z")),
    **dict.fromkeys((ODOMETRY, TRUTH), Columns(("p_x", "p_y", "p_z", "q_w", "q_x", "q_y", "q_z"))),
}


def camera_folders(sensors: Path) -> list[Path]:
    """An emptied folder is no camera."""
    folders = (sensors / name for name in CAMERAS)
    return [folder for folder in folders if (folder / DATA_FILE).exists() or (folder / SENSOR_FILE).exists()]


def find_sensors(path: Path) -> Path:
    """The folder that holds the sensors' folders: `path/mav0`, or `path` itself."""
    if not path.exists():
        raise InputError(f"{path}: no such folder. Check the path.")
    if not path.is_dir():
        raise InputError(
            f"{path}: this is a file, and an ASL folder is needed here. Give the unpacked folder that holds mav0."
        )
    for folder in (path / "mav0", path):
        if any((folder / sensor).is_dir() for sensor in COLUMNS):
            return folder
    inside = sorted(found.parent for found in path.glob("*/mav0"))
    remedy = f"Did you mean {inside[0]}?" if inside else "Give the folder that holds mav0."
    raise InputError(f"{path}: not an ASL folder, as it has no mav0/imu0 or mav0/cam0. {remedy}")
