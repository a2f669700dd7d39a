"""Drift over ten minutes on the ground."""

import numpy as np

from companion.config.schema import Config
from companion.replay import Pipeline
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, load_scenario
from tools.bench.accuracy import samples_of
from tools.bench.data import score
from tools.bench.table import Row

_DURATION_S = 600.0
_LIMIT_M = 0.02


def run() -> list[Row]:
    rows = []
    for name, stereo in (("Stereo", True), ("One camera", False)):
        changes = {"duration_s": _DURATION_S, "camera": CameraSettings(stereo=stereo)}
        flight = Flight(load_scenario("rest").model_copy(update=changes), seed=1)
        result = score(Pipeline(flight.calibration, Config()), samples_of(flight), None)
        positions = np.array([pose.position for pose in result.poses])
        drift_m = np.linalg.norm(positions - positions[0], axis=1).max()
        measured = f"{1000 * drift_m:.1f} mm, {result.coverage:.1%}"
        met = bool(drift_m < _LIMIT_M and result.coverage > 0.99)
        rows.append(Row(f"{name}: farthest from the start, coverage", measured, "< 20 mm", met))
    return rows
