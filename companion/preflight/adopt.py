"""Finds the calibration that a flight refined, for `calibrate --adopt`."""

from pathlib import Path

from companion.refinement import REFINED_FILE, Refinement
from companion.replay.as_flown import logged_refinement
from drivers.errors import InputError
from drivers.recordings.logs.own import OwnLog

_MCAP_MAGIC = b"\x89MCAP"
_WHY_NONE = "That takes some seconds of healthy visual-inertial odometry, on the autopilot's IMU."


def refinement_in(path: Path) -> Refinement:
    """From a flight log, the file beside one, or a replay's folder or file."""
    if path.is_dir():
        if not (path / REFINED_FILE).exists():
            raise InputError(
                f"{path}: it holds no {REFINED_FILE}. Give a flight log, or the folder of a replay that refined the "
                f"calibration. {_WHY_NONE}"
            )
        path /= REFINED_FILE
    if not path.exists():
        raise InputError(f"{path}: no such file. Give a flight log, the file beside it, or a replay's folder.")
    with path.open("rb") as file:
        is_log = file.read(len(_MCAP_MAGIC)) == _MCAP_MAGIC
    if not is_log:
        return Refinement.read(path)
    if (refinement := logged_refinement(OwnLog(path))) is None:
        raise InputError(
            f"{path}: its flight refined no calibration. {_WHY_NONE} "
            "If the log has images, replay it with --vision images, and adopt that folder."
        )
    return refinement
