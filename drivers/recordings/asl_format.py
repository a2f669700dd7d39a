"""The names and columns of an ASL folder, and how one is found. Other formats use the same names for their sensors."""

from collections.abc import Callable
from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import child, children, exists, is_folder
from drivers.recordings.text.tables import Columns
from drivers.recordings.units import IMU_RATES_HZ

CAMERAS = ("cam0", "cam1")
IMU, GPS, BARO, ATTITUDE, TRUTH = "imu0", "gps0", "baro0", "att0", "state_groundtruth_estimate0"
ODOMETRY, RANGE, LANDED = "odom0", "range0", "landed"
DATA_FILE, SENSOR_FILE, IMAGE_FOLDER = "data.csv", "sensor.yaml", "data"
ROOT, CONFIG_FILE = "mav0", "companion.yaml"
_DEEPEST_IN_ZIP = 8
TRUTH_FOLDERS = TRUTH, "mocap0", "vicon0", "gt"  # the first that is present is used
_EXPORTED_FOLDER, _EXPORTED_FILES = "dso", ("camchain.yaml", "imu_config.yaml")

_GPS_NAMES = ("lat", "lon", "alt", "v_n", "v_e", "v_d", "h_acc", "v_acc", "fix_type", "satellites")
_RATES_HZ = 0.1, 2000.0
COLUMNS = {
    **dict.fromkeys(CAMERAS, Columns(("filename",), is_text=True, rates_hz=_RATES_HZ)),
    IMU: Columns(("w_x", "w_y", "w_z", "a_x", "a_y", "a_z"), rates_hz=IMU_RATES_HZ, is_steady=True),
    GPS: Columns(_GPS_NAMES, may_be_unknown=_GPS_NAMES, rates_hz=(0.1, 400.0)),
    BARO: Columns(("pressure", "temperature"), may_be_unknown=("temperature",), rates_hz=_RATES_HZ),
    RANGE: Columns(("distance",), may_be_unknown=("distance",), rates_hz=_RATES_HZ),
    ATTITUDE: Columns(("q_w", "q_x", "q_y", "q_z"), rates_hz=_RATES_HZ),
    **dict.fromkeys((ODOMETRY, TRUTH), Columns(("p_x", "p_y", "p_z", "q_w", "q_x", "q_y", "q_z"), rates_hz=_RATES_HZ)),
}


def camera_folders(sensors: Path) -> list[Path]:
    """A folder with neither a table nor a sensor.yaml does not count as a camera."""
    folders = (child(sensors, name) for name in CAMERAS)
    return [folder for folder in folders if exists(child(folder, DATA_FILE)) or exists(child(folder, SENSOR_FILE))]


def exported_calibration(sensors: Path) -> list[Path]:
    """TUM-VI's export has no sensor.yaml, but Kalibr's files in a folder beside mav0."""
    beside = sensors.parent if sensors.name.lower() == ROOT else sensors.resolve().parent
    return list(filter(exists, (child(beside, _EXPORTED_FOLDER, name) for name in _EXPORTED_FILES)))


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
    elif len(inside := found_below(path, sensors_in)) == 1:
        return inside[0]
    elif inside:
        raise InputError(f"{path}: it holds {len(inside)} recordings. Give one: {', '.join(map(str, inside[:10]))}.")
    else:
        remedy = "Unpack a zip that holds any other kind of recording."
    held = ", ".join(each.name for each in children(path)[:8]) or "nothing"
    raise InputError(f"{path}: it holds {held}, and no mav0/imu0 or mav0/cam0, as an ASL folder does. {remedy}")


def found_below(path: Path, find: Callable[[Path], Path | None]) -> list[Path]:
    """What is found in the folders that are least deep in a zip."""
    level = [path]
    for _ in range(_DEEPEST_IN_ZIP):
        level = [each for folder in level for each in children(folder) if is_folder(each)]
        if found := list(filter(None, map(find, level))):
            return found
    return []
