"""A trajectory's ATE, relative error and coverage, and the summary of them in numbers and in words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from companion.causes import CAUSES, Named
from companion.geometry.rotations import (
    apply,
    exp_so3,
    log_so3,
    matrix_from_quaternion,
    nearest_rotation,
    quaternion_from_matrix,
    transposed,
)
from drivers.samples import NS_PER_S, Array, FindingCode, NavigationPose, OdometryPose, Trajectory

COVERAGE_GAP_NS = 300_000_000
_TRUTH_GAP_NS = 250_000_000
_MIN_PAIRS = 3
_RELATIVE_OVER_M = 1.0
_ATTITUDE_WEIGHT_M2 = 0.01


@dataclass(frozen=True, slots=True, eq=False)
class Comparison:
    """The poses that have a truth, and that truth moved into the estimate's frame."""

    times_ns: NDArray[np.int64]
    estimated: Array
    true: Array
    whole_truth: Array  # every true position, moved likewise

    @property
    def errors_m(self) -> Array:
        errors: Array = np.linalg.norm(self.estimated - self.true, axis=1)
        return errors


def summarise(
    estimate: Trajectory,
    truth: Trajectory | None,
    start_ns: int,
    end_ns: int,
    frames: int,
    restarts_ns: Sequence[int],
    scale: float | None = 1.0,
    origin: tuple[float, float, float] | None = None,
    causes: Mapping[FindingCode, Named] | None = None,
    readout_s: float = 0.0,
    in_map_ns: int | None = None,
) -> dict[str, Any]:
    """The content of summary.json. Poses before `in_map_ns` are in another frame, so their errors are left out."""
    summary: dict[str, Any] = {
        "frames": frames,
        "poses": len(estimate.times_ns),
        "duration_s": (end_ns - start_ns) / NS_PER_S,
        "restarts": [round((time_ns - start_ns) / NS_PER_S, 3) for time_ns in restarts_ns],
        "scale": scale,
        "origin": dict(zip(("lat", "lon", "alt"), origin, strict=True)) if origin else None,
        "coverage": coverage(estimate.times_ns, start_ns, end_ns),
        "readout_s": readout_s,
        "findings": [
            {
                "code": code,
                "at_s": round(max(each.first_ns - start_ns, 0) / NS_PER_S, 3),
                "text": each.text,
                "remedy": CAUSES[code].remedy,
            }
            for code, each in (causes or {}).items()
        ],
    }
    if truth is not None:
        estimate = split_at(estimate, in_map_ns)[1]
        summary["ate_m"] = ate(estimate, truth)
        summary["rpe_m"], summary["rpe_deg"] = relative_error(estimate, truth) or (None, None)
    return summary


def split_at(poses: Trajectory, time_ns: int | None) -> tuple[Trajectory, Trajectory]:
    """Those before that time, and the rest. With no time, all are in the rest."""
    count = 0 if time_ns is None else int(np.searchsorted(poses.times_ns, time_ns))
    parts = slice(count), slice(count, None)
    before, rest = (Trajectory(poses.times_ns[each], poses.positions[each], poses.quaternions[each]) for each in parts)
    return before, rest


def map_summary(loops_ns: Sequence[int], localised_ns: int | None, start_ns: int) -> dict[str, Any]:
    return {
        "loops": [round((time_ns - start_ns) / NS_PER_S, 3) for time_ns in loops_ns],
        "localised_s": None if localised_ns is None else round((localised_ns - start_ns) / NS_PER_S, 3),
    }


def ate(estimate: Trajectory, truth: Trajectory) -> float | None:
    """Position RMSE after one rigid fit, with no scale. None if fewer than three poses have a truth."""
    comparison = compare(estimate, truth)
    return None if comparison is None else float(np.sqrt(np.mean(comparison.errors_m**2)))


def relative_error(estimate: Trajectory, truth: Trajectory) -> tuple[float, float] | None:
    """RMSE of the motion over each metre of the estimate's path, in metres and degrees. None under a metre."""
    known, before, share = _bracket(truth.times_ns, estimate.times_ns)
    positions, ends, flown_m = estimate.positions[known], [0], 0.0
    for index, step_m in enumerate(np.linalg.norm(np.diff(positions, axis=0), axis=1).tolist(), 1):
        if (flown_m := flown_m + step_m) >= _RELATIVE_OVER_M:
            ends.append(index)
            flown_m = 0.0
    if len(ends) < 2:
        return None
    before, share = before[ends], share[ends, None]
    earlier, later = (matrix_from_quaternion(truth.quaternions[each]) for each in (before, before + 1))
    true_rotations, true_steps = _motions(
        earlier @ exp_so3(share * log_so3(transposed(earlier) @ later)),
        truth.positions[before] * (1 - share) + truth.positions[before + 1] * share,
    )
    rotations, steps = _motions(matrix_from_quaternion(estimate.quaternions[known][ends]), positions[ends])
    errors = steps - true_steps, np.degrees(log_so3(transposed(true_rotations) @ rotations))
    metres, degrees = (float(np.sqrt((each**2).sum(1).mean())) for each in errors)
    return metres, degrees


def _motions(attitudes: Array, positions: Array) -> tuple[Array, Array]:
    """From each pose to the next, on the axes of the first."""
    inverses = transposed(attitudes[:-1])
    return inverses @ attitudes[1:], apply(inverses, np.diff(positions, axis=0))


def coverage(times_ns: Sequence[int] | NDArray[np.int64], start_ns: int, end_ns: int) -> float:
    """The share of the time from start to end that lies between poses less than 0.3 s apart."""
    if end_ns <= start_ns:
        return 0.0
    times = np.asarray(times_ns, dtype=np.int64)
    inside = np.diff(np.clip(times, start_ns, end_ns))
    return float(inside[np.diff(times) < COVERAGE_GAP_NS].sum() / (end_ns - start_ns))


def compare(estimate: Trajectory, truth: Trajectory, use_attitude: bool = False) -> Comparison | None:
    """`use_attitude` is for plots: it fixes the rotation, which positions along a line or at rest leave open."""
    known, before, share = _bracket(truth.times_ns, estimate.times_ns)
    if known.sum() < _MIN_PAIRS:
        return None
    estimated = estimate.positions[known]
    true = truth.positions[before] * (1 - share[:, None]) + truth.positions[before + 1] * share[:, None]
    estimated_centre, true_centre = estimated.mean(axis=0), true.mean(axis=0)
    correlation = (estimated - estimated_centre).T @ (true - true_centre)
    if use_attitude:
        estimated_axes = matrix_from_quaternion(estimate.quaternions[known])
        true_axes = matrix_from_quaternion(truth.quaternions[before])
        correlation += _ATTITUDE_WEIGHT_M2 * np.einsum("nij,nkj->ik", estimated_axes, true_axes)
    estimate_from_truth = nearest_rotation(correlation)
    moved, whole = (
        (points - true_centre) @ estimate_from_truth.T + estimated_centre for points in (true, truth.positions)
    )
    return Comparison(estimate.times_ns[known], estimated, moved, whole)


def trajectory_of(poses: Sequence[NavigationPose] | Sequence[OdometryPose]) -> Trajectory:
    attitudes = [pose.ned_from_imu if isinstance(pose, NavigationPose) else pose.odom_from_imu for pose in poses]
    return Trajectory(
        np.array([pose.time_ns for pose in poses], dtype=np.int64),
        np.array([pose.position for pose in poses]).reshape(-1, 3),
        quaternion_from_matrix(np.array(attitudes).reshape(-1, 3, 3)),
    )


def truth_gap_ns(times_ns: NDArray[np.int64]) -> float:
    """A longer step than this is a gap in the truth. Truth that is slow throughout keeps its ordinary steps."""
    return max(_TRUTH_GAP_NS, 1.5 * float(np.median(np.diff(times_ns)))) if len(times_ns) > 2 else _TRUTH_GAP_NS


def _bracket(
    truth_ns: NDArray[np.int64], times_ns: NDArray[np.int64]
) -> tuple[NDArray[np.bool_], NDArray[np.intp], Array]:
    """Which times have a truth; and for those, the true sample before each and the fraction of the step to the next."""
    if len(truth_ns) < 2:
        return np.zeros(len(times_ns), dtype=bool), np.empty(0, dtype=np.intp), np.empty(0)
    before = np.clip(np.searchsorted(truth_ns, times_ns, side="right") - 1, 0, len(truth_ns) - 2)
    step_ns = truth_ns[before + 1] - truth_ns[before]
    share = (times_ns - truth_ns[before]) / step_ns
    between = (share > 0) & (share < 1) & (step_ns <= truth_gap_ns(truth_ns))
    known = between | (share == 0) | (share == 1)
    return known, before[known], share[known]


_TIMES_LISTED = 8


def _times(times_s: list[float]) -> str:
    listed = ", ".join(f"{time_s:.1f}" for time_s in times_s[:_TIMES_LISTED])
    return f"{len(times_s)}, at {listed}{', ...' if len(times_s) > _TIMES_LISTED else ''} s" if times_s else "none"


def _origin(origin: Mapping[str, Any]) -> str:
    above = f" above the {origin['alt_reference']}" if "alt_reference" in origin else ""
    return f"{origin['lat']:.7f}, {origin['lon']:.7f}, {origin['alt']:.1f} m{above}"


_KNOWN: dict[str, tuple[str, Callable[[Any], str]]] = {
    "ate_m": ("ATE", "{:.3f} m".format),
    "caveat": ("Caveat", str),
    "smoothed_ate_m": ("Smoothed", "{:.3f} m ATE".format),
    "rpe_m": ("Per metre", "{:.3f} m".format),
    "rpe_deg": ("Rotation error", "{:.2f}° per metre".format),
    "coverage": ("Coverage", lambda share: f"{100 * share:.1f} %"),
    "duration_s": ("Duration", "{:.1f} s".format),
    "frames": ("Frames", str),
    "poses": ("Poses", str),
    "restarts": ("Restarts", _times),
    "loops": ("Loops", lambda times_s: _times(times_s) if times_s else ""),
    "localised_s": ("In the map", "from {:.1f} s".format),
    "scale": ("Scale", "{:.4g}".format),
    "axis_scales": ("By axis", lambda scales: ", ".join(f"{each:.4g}" for each in scales)),
    "origin": ("Origin", _origin),
    "readout_s": ("Readout", lambda readout_s: f"{1000 * readout_s:.1f} ms" if readout_s else ""),
    "findings": ("Causes", lambda found: ", ".join(each["code"] for each in found)),
}


def describe(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels and values, without empty ones. A key that has no wording here is shown as it is."""
    rows = [
        (label, "unknown" if summary[key] is None else word(summary[key]))
        for key, (label, word) in _KNOWN.items()
        if key in summary and (key, summary[key]) != ("localised_s", None)
    ]
    others = {key: value for key, value in summary.items() if key not in _KNOWN}
    rows = [row for row in rows if row[1]]
    return rows + [(key, f"{value:.4g}" if isinstance(value, float) else str(value)) for key, value in others.items()]
