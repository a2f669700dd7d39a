"""A flight log in the formats of other tools."""

import csv
import math
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import cv2
import numpy as np

from companion.config.loading import load_for, write_config
from companion.config.schema import Config
from companion.geometry.earth import Place
from companion.geometry.rotations import euler_from_matrix, matrix_from_quaternion
from companion.replay import kml
from companion.replay.inputs import posed_cameras
from drivers.errors import InputError
from drivers.flightlog.topics import LoggedPose
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Recording
from drivers.recordings.text.tum import write_tum
from drivers.samples import NS_PER_S, Calibration, Event, Trajectory

Format = Literal["asl", "tum", "csv", "kml"]

_POSE_COLUMNS = (
    "time_s,north_m,east_m,down_m,roll_deg,pitch_deg,yaw_deg,v_north_m_s,v_east_m_s,v_down_m_s,"
    "deviation_m,reset_counter,is_sent,latitude_deg,longitude_deg,altitude_m"
)
_KML_EVERY_NS, _KML_BREAK_NS = NS_PER_S // 5, NS_PER_S


class NoOriginError(InputError):
    """A track cannot be put on a map."""


def export(recording: Recording, kind: Format, out: Path, config: Config | None = None) -> list[Path]:
    if kind == "asl":
        return _write_asl(recording, out / "asl", config or load_for(recording, [], []))
    if not isinstance(recording, OwnLog):
        raise InputError(
            f"{recording.path}: only the daemon's own log holds poses. Use --format asl, or `companion replay`."
        )
    out.mkdir(parents=True, exist_ok=True)
    writers: dict[str, Callable[[OwnLog, Path], list[Path]]] = {"tum": _write_tum, "csv": _write_csv, "kml": _write_kml}
    return writers[kind](recording, out)


def _write_asl(recording: Recording, folder: Path, config: Config) -> list[Path]:
    configured = read_partial_calibration(config.calibration)
    cameras = posed_cameras(recording, config, configured)
    with AslWriter(
        folder,
        Calibration(tuple(cameras.values()), configured.imu_noise or recording.imu_noise),
        recording.imu_from_sensor,
    ) as writer:
        for sample in recording.samples(cameras):
            writer.write(sample)
        if (truth := recording.truth()) is not None:
            writer.write_truth(truth)
    # What describes the aircraft, and not its computer.
    kept = {"imu", "gps", "baro", "range", "origin", "odometry", "monitor", "output", "markers"}
    imu = config.imu.model_copy(update={"source": "autopilot"})  # the one that is written
    masks = {f"mask-{name}.png": each.mask for name, each in cameras.items() if each.mask is not None}
    for name, mask in masks.items():
        (folder / name).write_bytes(cv2.imencode(".png", mask)[1].tobytes())
    camera = {"baseline_scale": config.camera.baseline_scale, "readout_s": config.camera.readout_s, "mask": list(masks)}
    sections = {name: getattr(config, name) for name in kept} | {"imu": imu, "camera": camera}
    write_config(folder / "companion.yaml", Config.model_validate(sections))
    return [folder]


def _write_tum(source: OwnLog, out: Path) -> list[Path]:
    stamps_ns, numbers = array("q"), array("d")
    for pose in (each for each in source.outputs() if isinstance(each, LoggedPose) and each.is_sent):
        stamps_ns.append(pose.time_ns)
        numbers.extend([*pose.position, *pose.quaternion])
    rows = np.array(numbers).reshape(-1, 7)
    write_tum(path := out / "sent.tum", Trajectory(np.array(stamps_ns, np.int64), rows[:, :3], rows[:, 3:]))
    return [path]


def _write_csv(source: OwnLog, out: Path) -> list[Path]:
    paths = [out / "poses.csv", out / "events.csv"]
    with (
        paths[0].open("w", encoding="utf-8", newline="") as of_poses,
        paths[1].open("w", encoding="utf-8", newline="") as of_events,
    ):
        poses, events = csv.writer(of_poses), csv.writer(of_events)
        poses.writerow(_POSE_COLUMNS.split(","))
        events.writerow(["time_s", "severity", "text"])
        for item, origin in _with_origins(source):
            time_s = f"{item.time_ns / NS_PER_S:.6f}"
            if isinstance(item, Event):
                events.writerow([time_s, _as_text(item.severity), _as_text(item.text)])
                continue
            angles = np.degrees(euler_from_matrix(matrix_from_quaternion(item.quaternion)))
            numbers = [
                f"{each:z.4f}" for each in (*item.position, *angles, *item.velocity, math.hypot(*item.deviations[6:]))
            ]
            place = kml.degrees(origin.moved(item.position)) if origin else ["", "", ""]
            poses.writerow([time_s, *numbers, item.reset_counter, int(item.is_sent), *place])
    return paths


def _write_kml(source: OwnLog, out: Path) -> list[Path]:
    lines: list[list[Place]] = []
    marks: list[str] = []
    last_ns = None
    for item, origin in _with_origins(source):
        if isinstance(item, Event):
            if item.severity != "info" and lines:
                marks.append(kml.placemark(f"{item.time_ns / NS_PER_S:.1f} s: {item.text}", lines[-1][-1:]))
        elif origin and (last_ns is None or item.time_ns - last_ns >= _KML_EVERY_NS):
            lines += [[]] * (last_ns is None or item.time_ns - last_ns > _KML_BREAK_NS)
            lines[-1].append(origin.moved(item.position))
            last_ns = item.time_ns
    if not lines:
        raise NoOriginError(
            f"{source.path}: no KML, as it has no pose with an origin. That takes a GPS fix, or `origin` in the config."
        )
    kml.write_kml(
        path := out / "track.kml", source.path.name, [*(kml.placemark("Track", each) for each in lines), *marks]
    )
    return [path]


def _with_origins(source: OwnLog) -> Iterator[tuple[LoggedPose | Event, Place | None]]:
    """The origin in force. Poses from before the first was known are about that one."""

    def origin_in(item: LoggedPose | Event | dict[str, Any]) -> Place | None:
        return Place(*item["origin"]) if isinstance(item, dict) and item.get("origin") else None

    origin = next(filter(None, map(origin_in, source.outputs())), None)
    for item in source.outputs():
        origin = origin_in(item) or origin
        if not isinstance(item, dict):
            yield item, origin


def _as_text(cell: str) -> str:
    """A spreadsheet would take some openings for a formula."""
    cell = kml.NOT_XML.sub("?", cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
