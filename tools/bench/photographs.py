"""The marker finder on real photographs."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from companion.calibration.lens import Lens
from companion.config.schema import MarkerConfig
from companion.markers.location import Location, locate
from companion.markers.pads import corners_of
from companion.vision.markers.finder import Finder
from drivers.files.documents import read_yaml
from drivers.recordings.images import read_image
from drivers.samples import CameraCalibration, MarkerCorners
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
    count,
)
from tools.bench.data import needs, shared_folder

ARUCO_IDS = [23, 40, 62, 98, 124, 203]


def aruco_ids(folder: Path) -> list[int]:
    """Every id of the dictionary is looked for, so a false one would show."""
    stored = cv2.FileStorage(str(folder / "tutorial_camera_params.yml"), cv2.FILE_STORAGE_READ)
    matrix, distortion = (
        stored.getNode(key).mat().ravel().tolist() for key in ("camera_matrix", "distortion_coefficients")
    )
    markers = [MarkerConfig(dictionary="6X6_250", id=number, size_m=0.05) for number in range(250)]
    return sorted(_located(folder / "singlemarkersoriginal.jpg", matrix, distortion, markers))


def apriltag_angles_deg(folder: Path) -> dict[int, float]:
    """By the angle in each name: the turn about the image's vertical. Gravity is not used."""
    matrix = [float(each) for each in read_yaml(folder / "test_info.yaml").plain()["rotation_test"]["K"]]
    markers = [MarkerConfig(dictionary="APRILTAG_36h11", id=number, size_m=0.065) for number in range(587)]
    angles = {}
    for path in sorted(folder.glob("test_image_rotation_*.png")):
        normals = [each.pose.rotation[:, 2] for each in _located(path, matrix, [0.0] * 4, markers).values()]
        turn = math.atan2(-normals[0][0], normals[0][2]) if len(normals) == 1 else math.nan
        angles[int(path.stem.rpartition("_")[2])] = math.degrees(turn)
    return angles


def _located(
    path: Path, matrix: Sequence[float], distortion: Sequence[float], markers: Sequence[MarkerConfig]
) -> dict[int, Location]:
    image, intrinsics = read_image(path), (matrix[0], matrix[4], matrix[2], matrix[5])
    lens = Lens(CameraCalibration(image.shape[1], len(image), intrinsics, "radtan", tuple(distortion), np.eye(4)))
    finder, corners = Finder(lens, markers), corners_of(markers)
    found = finder.refine(image, finder.search(image))
    seen = [MarkerCorners(index, points, lens.linearise(points)[1]) for index, points in found.items()]
    return {each.marker: location for each in seen if (location := locate([each], corners, None))}


def _measure() -> Values:
    folder = shared_folder("markers")
    errors = [abs(found - named) for named, found in apriltag_angles_deg(folder).items()]
    return {
        "wrong_ids": len(set(aruco_ids(folder)) ^ set(ARUCO_IDS)),
        "angle_deg": [math.inf if math.isnan(each) else each for each in errors],
    }


_MEASURES = (
    count("ArUco ids missed or false", "wrong_ids", most=0),
    Measure("Worst error of an AprilTag's angle", "angle_deg", "°", "worst", most=5),
)
BENCHMARK = Benchmark(
    "photographs",
    "Markers in real photographs",
    [Group("Four photographs", "real", [partial(_measure)], _MEASURES)],
    needs("markers"),
)
