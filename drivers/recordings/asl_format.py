"""The names and columns of an ASL folder, and how one is found. Other formats use the same names for their sensors."""

from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import child, children, exists, is_folder
from drivers.recordings.text.tables import Columns

CAMERAS = ("cam0", "cam1")
IMU, GPS, BARO, ATTITUDE, TRUTH = "imu0", "gps0", "baro0", "att0", "state_groundtruth_estimate0"
ODOMETRY, RANGE = "odom0", "range0"
DATA_FILE, SENSOR_FILE, IMAGE_FOLDER = "data.csv", "sensor.yaml", "data"
ROOT, CONFIG_FILE = "mav0", "companion.yaml"
_DEEPEST_IN_ZIP = 8

_GPS_NAMES = ("lat", "lon", "alt", "v_n", "v_e", "v_d", "h_acc", "v_acc", "fix_type", "satellites")
COLUMNS = {
    **dict.fromkeys(CAMERAS, Columns(("filename",), is_text=True)),
    IMU: Columns(("w_x", "w_y", "w_z", "a_x", "a_y", "a_z")),
    GPS: Columns(_GPS_NAMES, may_be_unknown=_GPS_NAMES),
    BARO: Columns(("pressure", "temperature"), may_be_unknown=("temperature",)),
    RANGE: Columns(("distance",), may_be_unknown=("distance",)),
    ATTITUDE: Columns(("q_w", "q_x", "q_y", "q_z")),
    **dict.fromkeys((ODOMETRY, TRUTH), Columns(("p_x", "p_y", "p_z", "q_w", "q_x", "q_y", "q_z"))),
}


def camera_folders(sensors: Path) -> list[Path]:
    """A folder with neither a table nor a sensor.yaml does not count as a camera."""
    folders = (child(sensors, name) for name in CAMERAS)
    return [folder for folder in folders if exists(child(folder, DATA_FILE)) or exists(child(folder, SENSOR_FILE))]


def sensors_in(path: Path) -> Path | None:
    """The folder that holds the sensors' folders: `path/mav0`, or `path` itself."""
    folders = (child(path, ROOT), path)
    return next((folder for folder in folders if any(is_folder(child(folder, name)) for name in COLUMNS)), None)


def find_sensors(path: Path) -> Path:
    """As `sensors_in`. In a zip, the only recording is found below any folders that wrap it."""
    if not exists(path):
        raise InputError(f"{path}: no such folder. Check the path.")
    if not is_folder(path):
        raise InputError(f"{path}: this is a file, and an ASL folder is needed here. Give the folder that holds mav0.")
    if sensors := sensors_in(path):
        return sensors
    if path.is_dir():
        inside = sorted(found.parent for found in path.glob(f"*/{ROOT}"))
        remedy = f"Did you mean {inside[0]}?" if inside else "Give the folder that holds mav0."
    elif len(inside := _recordings_below(path)) == 1:
        return inside[0]
    elif inside:
        raise InputError(f"{path}: it holds {len(inside)} recordings. Give one: {', '.join(map(str, inside[:10]))}.")
    else:
        remedy = "Unpack a zip that holds any other kind of recording."
    raise InputError(f"{path}: not an ASL folder, as it has no mav0/imu0 or mav0/cam0. {remedy}")


def _recordings_below(path: Path) -> list[Path]:
    level = [path]
    for _ in range(_DEEPEST_IN_ZIP):
        level = [each for folder in level for each in children(folder) if is_folder(each)]
        if found := list(filter(None, map(sensors_in, level))):
            return found
    return []
