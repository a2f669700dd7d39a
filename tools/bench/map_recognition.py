"""Whether the map recognises real places, and no false ones."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, level_from_down, log_so3, matrix_from_quaternion
from companion.mapping import tuning
from companion.mapping.atlas import Atlas, SavedMap
from companion.mapping.keyframes import Draft, Keyframe, View
from companion.sim.flight import Flight
from companion.sim.sensors.snapshots import unaided_placement
from companion.vision.snapshots import shrunk
from drivers.map_records import Snapshot
from drivers.samples import NS_PER_S, Array, Frame, ImuSample, Trajectory
from tools.bench.benchmark import Benchmark, Group, Measure, Values, count, seeded
from tools.bench.data import MONO_CLIP, STEREO_CLIP, needs, real
from tools.bench.map_flights import (
    NO_GPS,
    SMALL_IMAGES,
    TRUE_COMPASS,
    MapRun,
    fly_with_map,
    hexagon,
    revisit,
    run_with_map,
    whole_flight,
    write_pattern,
)

KEYFRAMES = "euroc_v101_keyframes"
_REVISIT_M, _REVISIT_DEG, _REVISIT_AFTER_S = 1.0, 30.0, 15.0
_FALSE_M, _FALSE_DEG = 0.5, 10.0
_ROOM_DEPTH_M, _GRAVITY_OVER_S = 3.0, 4.0


def _true_poses(truth: Trajectory, times_ns: list[int]) -> Poses:
    rows = truth.times_ns.searchsorted(times_ns).clip(0, len(truth.times_ns) - 1)
    return Poses(matrix_from_quaternion(truth.quaternions[rows]), truth.positions[rows])


def _sizes(steps: Poses) -> tuple[Array, Array]:
    """In metres and degrees."""
    return np.linalg.norm(steps.position, axis=-1), np.degrees(np.linalg.norm(log_so3(steps.rotation), axis=-1))


def _are_revisits(pose: Poses, others: Poses) -> Array:
    metres, degrees = _sizes(pose.inverse() @ others)
    return np.asarray((metres < _REVISIT_M) & (degrees < _REVISIT_DEG))


def _level_attitudes(imu: list[ImuSample], times_ns: list[int]) -> Iterator[Array]:
    """From the mean specific force over some seconds, carried by the gyro. The recording begins at rest."""
    stamps, gyros = np.array([each.time_ns for each in imu]), np.array([each.gyro for each in imu])
    turns = exp_so3((gyros[1:] - gyros[stamps < stamps[0] + NS_PER_S].mean(0)) * np.diff(stamps)[:, None] / NS_PER_S)
    attitudes = [np.eye(3)]
    for turn in turns:
        attitudes.append(attitudes[-1] @ turn)
    forces = np.array([attitude @ each.accel for attitude, each in zip(attitudes, imu, strict=True)])
    for time_ns in times_ns:
        up = forces[np.abs(stamps - time_ns) < _GRAVITY_OVER_S * NS_PER_S].mean(0)
        yield level_from_down(-up @ attitudes[min(int(stamps.searchsorted(time_ns)), len(imu) - 1)])


def _sparse_keyframes() -> Values:
    """There is no odometry, so each match stands alone: without the gate, and without the agreement of others."""
    clip = real(KEYFRAMES)
    samples, cameras, truth = list(clip.samples()), clip.calibration.cameras, clip.truth()
    frames = [each for each in samples if isinstance(each, Frame)]
    times_ns, mount = [each.time_ns for each in frames], Poses.from_matrices(cameras[0].imu_from_camera)
    assert truth
    bodies, atlas, nodes = _true_poses(truth, times_ns), Atlas(SavedMap()), dict[int, int]()
    attitudes = _level_attitudes([each for each in samples if isinstance(each, ImuSample)], times_ns)
    views, found, errors = [], [], []
    for number, (frame, attitude) in enumerate(zip(frames, attitudes, strict=True)):
        pose = Poses(attitude @ mount.rotation, np.zeros(3)).matrix()
        snapshot = Snapshot(frame.time_ns, 0, *shrunk(frame.images, cameras), pose, _ROOM_DEPTH_M)
        views.append(view := View(snapshot, unaided_placement(pose, np.zeros(2)), _ROOM_DEPTH_M))
        recent = [node for node, each in nodes.items() if frame.time_ns - times_ns[each] <= _REVISIT_AFTER_S * NS_PER_S]
        links = [each for each in atlas.recognise(view, [], recent) if each.match]
        sure = [each for each in links if each.match and each.match.likeness > tuning.SURE_LIKENESS]
        if link := min(sure, key=lambda each: each.variances[1], default=None):
            assert link.match
            level_from_earlier = views[nodes[link.node]].track_from_camera
            true = level_from_earlier @ (bodies[nodes[link.node]] @ mount).inverse() @ bodies[number] @ mount
            errors.append(_sizes(true.inverse() @ link.match.keyframe_from_camera))
        if _are_revisits(bodies[number], bodies[[each for node, each in nodes.items() if node not in recent]]).any():
            found.append(100.0 * bool(link))
        landmarks, far_apart = Draft(view).landmarks(), Poses(np.eye(3), np.array([100.0 * number, 0, 0]))
        nodes[node := atlas.add(far_apart, Keyframe(pose[:3, 2], _ROOM_DEPTH_M, landmarks))] = number
        atlas.complete(node, landmarks)
    metres, degrees = np.array(errors).T
    return {
        "found_percent": found,
        "false": int(((metres > _FALSE_M) | (degrees > _FALSE_DEG)).sum()),
        "error_m": metres.tolist(),
        "error_deg": degrees.tolist(),
    }


def _second_part(name: str, share: float) -> Values:
    """The first part's frame is tied to the truth's by a fit of that part alone."""
    clip = real(name)
    split_ns, truth = clip.start_ns + round(share * (clip.end_ns - clip.start_ns)), clip.truth()
    assert truth
    first = run_with_map(clip.calibration, (each for each in clip.samples() if each.time_ns < split_ns), clip.start_ns)
    later = (each for each in clip.samples() if each.time_ns >= split_ns)
    second = run_with_map(clip.calibration, later, split_ns, first.saved())
    true_first, true_second = (
        _true_poses(truth, [pose.time_ns for pose in each.run.poses]) for each in (first, second)
    )
    shared = [_are_revisits(true_second[row], true_first).any() for row in range(len(second.run.poses))]
    overlaps = sum(shared) / 30 >= tuning.IN_A_ROW * 0.5  # for as long as the snapshots take that must agree
    after = second.run.times_s > second.localised_s + 0.2
    error_m = math.nan
    if after.any():
        axes = [np.array([pose.ned_from_imu for pose in first.run.poses]), true_first.rotation]
        turn = Rotation.from_matrix(axes[1] @ axes[0].swapaxes(1, 2)).mean()
        shift = (true_first.position - turn.apply(first.run.trajectory.positions)).mean(0)
        errors = turn.apply(second.run.trajectory.positions[after]) + shift - true_second.position[after]
        error_m = float(np.sqrt((errors**2).sum(1).mean()))
    is_found = bool(after.any())
    return {"overlaps": overlaps, "found": is_found, "missed": overlaps and not is_found, "error_m": error_m}


def _false_fixes(flight: Flight, flown: MapRun, is_other_ground: bool) -> int:
    """A fix is compared with the truth against its keyframe, so that the map's own drift does not count."""
    wrong = 0
    for fix in flown.tier.fixes:
        here, there = flight.poses((np.array([fix.time_ns, fix.keyframe_ns]) - flight.start_ns).clip(0) / 1e9).position
        error_m = math.dist(fix.from_keyframe, here - there) if fix.keyframe_ns else math.dist(fix.position, here)
        wrong += bool(error_m > _FALSE_M or (is_other_ground and fix.is_in_given_map))
    return wrong


def _scenery(kind: str, folder: Path, seed: int) -> dict[str, Any]:
    """The keys of a flight that passes twice over some of its ground."""
    is_indoors, width_m = (
        kind in ("room", "racks"),
        {"tiles": 0.3 * (1 + seed % 4), "racks": 1.0, "rows": 3.0}.get(kind),
    )
    scene: dict[str, Any] = {"kind": "room" if is_indoors else "outdoor", "boxes": kind in ("room", "buildings")}
    if width_m:
        scene |= {"texture": write_pattern(folder / f"{kind}.png", kind, seed), "texture_width_m": width_m}
    heights_m = (1.2, 1.6) if is_indoors or kind in ("tiles", "ground", "detail") else (3.0, 4.0)
    lap = hexagon(12 if is_indoors else 9 * heights_m[0], heights_m, laps=2)[:10]
    route = {"waypoints": lap, "speed_m_s": 0.8 * heights_m[0], "rest_s": 2}
    camera = {**SMALL_IMAGES, "facing": "forward" if is_indoors or kind == "buildings" else "down"}
    return {"scene": scene, "route": route, "camera": camera, **NO_GPS}


def _elsewhere(kind: str, seed: int) -> Values:
    """One flight makes a map, and a second is given it: in another world of that kind, or in the same one."""
    with tempfile.TemporaryDirectory() as folder:
        keys, random = _scenery(kind, Path(folder), seed), np.random.default_rng(seed)
        first = whole_flight(seed, **keys, **TRUE_COMPASS)
        is_other_ground = kind in ("ground", "buildings", "room")
        if is_other_ground:
            second = whole_flight(seed + 100, **keys)
        elif kind == "detail":  # which repeats every 2 m
            second = revisit(first, seed + 100, *2.0 * random.integers([-6, -9], [7, -2]), **keys)
        elif kind == "racks":  # it must stay within the walls
            second = revisit(first, seed + 100, 0.0, 4.0, heading_deg=180, **keys)
        else:
            second = revisit(first, seed + 100, *random.uniform(-9, 9, 2), heading_deg=random.uniform(0, 360), **keys)
        mapped = fly_with_map(first)
        again = fly_with_map(second, mapped.saved())
    return {
        "flights": 2 - is_other_ground,
        "fixes": len(mapped.tier.fixes) + len(again.tier.fixes),
        "false": _false_fixes(first, mapped, False) + _false_fixes(second, again, is_other_ground),
    }


_FALSE = count("False", "false", most=0)
_ERROR = Measure("Median error", "error_m", "m", "median", most=0.1)
_OF_PARTS = (
    replace(count("Splits whose parts overlap", "overlaps"), better="neither"),
    replace(count("Found", "found"), better="higher"),
    count("Missed", "missed", most=0),
    Measure("Worst RMS error", "error_m", "m", "worst", floor_share=0.5),
)
_OF_FLIGHTS = (
    replace(count("Flights", "flights"), better="neither"),
    replace(count("Fixes", "fixes"), better="neither"),
    replace(_FALSE, title="False fixes"),
)
BENCHMARKS = (
    Benchmark(
        "map-places",
        "Places recognised among the sparse keyframes of V1_01",
        [
            Group(
                "V1_01, 100 stereo pairs",
                "real",
                [partial(_sparse_keyframes)],
                (
                    Measure("Revisits found", "found_percent", "%", better="higher", least=70),
                    _FALSE,
                    _ERROR,
                    Measure("Median rotation error", "error_deg", "°", "median", most=2),
                    Measure("Worst error", "error_m", "m", "worst", floor_share=0.5),
                ),
                quick=1,
            )
        ],
        needs(KEYFRAMES),
    ),
    Benchmark(
        "map-parts",
        "The second part of a real clip, in the map of its first",
        [
            Group(title, "real", [partial(_second_part, name, share) for share in (0.5, 0.35, 0.65)], measures, quick)
            for title, name, measures, quick in (
                ("MH01, stereo", STEREO_CLIP, _OF_PARTS, 1),
                ("MH05, one camera", MONO_CLIP, _OF_PARTS[:-1], 0),  # it never comes back, so there is no error
            )
        ],
        needs(STEREO_CLIP, MONO_CLIP),
    ),
    Benchmark(
        "map-false",
        "False fixes over other ground, and over ground that repeats",
        [
            Group(title, "rendered", seeded(_elsewhere, seeds, kind), _OF_FLIGHTS, int(kind == "tiles"))
            for title, kind, seeds in (
                ("Other ground, from 1.5 m", "ground", 6),
                ("The same fine detail elsewhere", "detail", 3),
                ("Other buildings", "buildings", 5),
                ("Another room", "room", 5),
                ("Tiles", "tiles", 6),
                ("Racks", "racks", 4),
                ("Crop rows", "rows", 4),
            )
        ],
        is_long=True,
    ),
)
