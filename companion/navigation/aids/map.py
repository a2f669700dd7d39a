"""The map as an aid.

The map tier has proved each fix. The filter follows the map, and what the map itself may be off by is added to the
covariance of the poses. This file also tells the map tier where each snapshot was taken.
"""

import math
from collections import deque
from dataclasses import astuple, dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, yaw_between
from companion.inertial.state import POSITION
from companion.navigation import tuning
from companion.navigation.aids import heading
from companion.navigation.aids.base import Aid, Observation
from companion.navigation.aids.gps import GpsState
from companion.navigation.aids.odometry import OdometryState
from companion.navigation.aids.scale import ScaleState
from companion.navigation.ekf import EARTH, MAP, SCALE, YAW, Ekf, chi_square
from companion.navigation.history import History, Outcome
from companion.navigation.map_frame import MapFrameState, against_map, place_map
from companion.navigation.status import Phase
from drivers.map_records import MapFix, Placement, Snapshot
from drivers.samples import NS_PER_S, Array


@dataclass(frozen=True, eq=False)
class MapPose(Observation):
    fix: MapFix

    def screen(self, ekf: Ekf) -> str | None:
        is_stale = ekf.recall(MapFrameState).localised and not self.fix.is_in_given_map
        return "its frame is out of date" if is_stale or ekf.landmark_of(MAP) is None else None

    def is_started(self, ekf: Ekf) -> bool:
        return not self.fix.is_in_given_map or ekf.recall(MapFrameState).localised is not None

    def start(self, ekf: Ekf) -> Outcome:
        """The filter stays as it is. The given map is placed about it, and the poses jump into that frame."""
        fix, state = self.fix, ekf.state
        turn = about_z(yaw_between(state.world_from_imu, fix.map_from_imu))
        place_map(ekf, Poses(turn, state.position - turn @ fix.position), self._noise(turn))
        if ekf.recall(MapFrameState).localised is None:
            ekf.announce("info", "Found in the map")
        ekf.remember(MapFrameState(fix, _in_all(fix)))
        ekf.resets += 1
        return Outcome(Phase.FUSING)

    def fuse(self, ekf: Ekf, is_forced: bool = False) -> Outcome:
        # The GPS and a pad do better than a map that was built on them.
        if ekf.has_pad or (ekf.has_gps and not self.fix.is_in_given_map):
            return Outcome(reason="not needed")
        residual, jacobian, noise = self.linearise(ekf)
        statistic = chi_square(residual, jacobian @ ekf.covariance @ jacobian.T + noise)
        is_turned = abs(residual[0]) > tuning.HEADING_KNOWN_TO_RAD  # too far for a linear update
        if statistic > tuning.GATE or is_turned:
            if not (self.fix.is_first or is_forced):
                return Outcome(Phase.REJECTED, statistic, "it contradicts the other sensors")
            if ekf.has_gps:
                return self.start(ekf)
            if is_turned:
                ekf.reset_yaw(residual[0], ekf.position, tuning.ROUGH_HEADING_RAD, turns_landmarks=False)
            if statistic > tuning.GATE:
                ekf.add_drift(residual[0] ** 2 * (not is_turned), float(residual[1:] @ residual[1:]))
            residual, jacobian, noise = self.linearise(ekf)
        self._update(ekf, residual, jacobian, noise)
        return Outcome(Phase.FUSING, statistic, bounds_drift=True)

    def reset(self, ekf: Ekf) -> Outcome:
        return self.fuse(ekf, is_forced=True)

    def linearise(self, ekf: Ekf) -> tuple[Array, Array, Array]:
        """The residual of yaw and position on NED axes, its Jacobian, and its noise."""
        frame, state = ekf.landmark_of(MAP), ekf.state
        assert frame
        seen = frame.pose @ Poses(self.fix.map_from_imu, self.fix.position)
        residual = np.append(yaw_between(seen.rotation, state.world_from_imu), seen.position - state.position)
        return residual, against_map(ekf, frame), self._noise(frame.pose.rotation)

    def _noise(self, world_from_map: Array) -> Array:
        turn = np.eye(4)
        turn[1:, 1:] = world_from_map
        of_keyframe = np.square(tuning.MAP_JITTER) + tuning.MAP_ERRORS_ALIKE * self.fix.map_variances[:2]
        noise: Array = turn @ self.fix.covariance @ turn.T + np.diag(np.repeat(of_keyframe, [1, 3]))
        return noise

    def _update(self, ekf: Ekf, residual: Array, jacobian: Array, noise: Array) -> None:
        frame, whitening = ekf.landmark_of(MAP), np.linalg.inv(np.linalg.cholesky(noise))
        assert frame
        if ekf.has_gps:  # what the map and the GPS disagree by must move the map, and not the aircraft
            ekf.add_noise(frame.position_states, noise.diagonal()[1:])
        # A keyframe that this odometry made has its scale's error too.
        holds_scales = self.fix.keyframe_ns >= ekf.recall(ScaleState).start_ns
        ekf.update(whitening @ residual, whitening @ jacobian, np.ones(4), holds_scales)
        ekf.remember(replace(ekf.recall(MapFrameState), variances=_in_all(self.fix)))
        if not frame.is_on_track:
            heading.regain_north(ekf)
            ekf.put(replace(ekf.landmark_of(MAP) or frame, is_on_track=True))


@dataclass(frozen=True, slots=True, eq=False)
class _Placed:
    """A snapshot that has been placed, and the filter as the fixes since have left it at that time."""

    snapshot: Snapshot
    track_from_camera: Poses
    track_variances: Array
    ekf: Ekf

    @property
    def is_anchored(self) -> bool:
        return self.ekf.has_gps or self.ekf.has_pad

    def by_filter(self) -> Poses:
        """The camera's pose in the map."""
        frame, state = self.ekf.landmark_of(MAP), self.ekf.state
        assert frame
        mount = Poses.from_matrices(self.snapshot.cameras[0].imu_from_camera)
        return frame.pose.inverse() @ Poses(state.world_from_imu, state.position) @ mount

    def variances(self) -> Array:
        """Of its yaw, and of its position on the least certain axis."""
        frame = self.ekf.landmark_of(MAP)
        assert frame
        jacobian = against_map(self.ekf, frame)
        # The GPS holds the pose to the Earth. How well the map's frame is known there is common to all such poses.
        if self.ekf.has_gps:
            jacobian = self.ekf.plain_jacobian()[np.r_[YAW, POSITION]]
        variances = np.abs(((jacobian @ self.ekf.covariance) * jacobian).sum(1))
        return np.array([variances[0], variances[1:].max()])


class MapAid(Aid):
    def __init__(self, history: History) -> None:
        super().__init__("map", history, "no place is recognised")
        self.is_present = False  # whether there has been a fix
        self.loops_ns: deque[int] = deque(maxlen=10_000)  # when each closure's first fix came
        self.localised_ns: int | None = None
        self._faulty_until_ns = 0
        self._placed: deque[_Placed] = deque(maxlen=2 * round(tuning.HISTORY_S) + 4)

    def add(self, fix: MapFix) -> None:
        parts = fix.position, fix.map_from_imu, fix.covariance, fix.map_variances
        if not all(np.isfinite(each).all() for each in parts):
            return
        self.is_present = True
        if (entry := self.insert(MapPose(fix.time_ns, self.name, fix))) is None:
            return
        if self.localised_ns is None and entry.after.recall(MapFrameState).localised:
            self.localised_ns = fix.time_ns
        elif fix.is_first:
            self.loops_ns.append(fix.time_ns)
        for index, each in enumerate(list(self._placed)):
            if each.snapshot.time_ns >= fix.time_ns and (ekf := self._history.predicted(each.snapshot.time_ns)):
                self._placed[index] = replace(each, ekf=ekf)

    def withdraw(self, since_ns: int, until_ns: int) -> None:
        """The track goes on from before this stretch of faulty odometry."""
        self._faulty_until_ns = until_ns
        while len(self._placed) > 1 and self._placed[-1].snapshot.time_ns > since_ns:
            self._placed.pop()

    def place(self, snapshot: Snapshot) -> Placement | None:
        """None unless the odometry is being fused. The parts that concern the output are left to the caller."""
        ekf = self._history.predicted(snapshot.time_ns)
        if ekf is None or ekf.attachment is None or not ekf.has_odometry or ekf.landmark_of(MAP) is None:
            return None
        if ekf.status("odometry").phase is not Phase.FUSING or snapshot.time_ns <= self._faulty_until_ns:
            return None
        now = _Placed(snapshot, Poses(np.eye(3), np.zeros(3)), np.zeros(2), ekf)
        in_map, known = now.by_filter(), ekf.recall(MapFrameState)
        datum = ekf.recall(GpsState).datum
        track, variances = _stepped(self._placed[-1], now) if self._placed else (in_map, np.zeros(2))
        self._placed.append(_Placed(replace(snapshot, images=()), track, variances, ekf))
        return Placement(
            ekf.attachment.segment,
            ekf.scale,
            math.sqrt(abs(ekf.covariance[SCALE, SCALE])),
            track.matrix(),
            variances,
            known.localised is not None,
            in_map.matrix(),
            now.variances() + known.variances,
            now.is_anchored,
            astuple(datum.moved(ekf.position + ekf.values[EARTH])) if datum and ekf.has_gps else None,
            any(snapshot.time_ns - ekf.status(each.name).updated_ns < tuning.RECENT_S * NS_PER_S for each in ekf.pads),
        )


def _in_all(fix: MapFix) -> Array:
    """The variances of the keyframe's yaw and position."""
    return np.array([fix.map_variances[0], fix.map_variances[1:].sum()])


def _stepped(last: _Placed, now: _Placed) -> tuple[Poses, Array]:
    """The track's next pose, and its variances."""
    assert last.ekf.attachment and now.ekf.attachment
    before, after = last.by_filter(), now.by_filter()
    step = before.inverse() @ after
    is_same_frame = last.ekf.recall(MapFrameState).localised is now.ekf.recall(MapFrameState).localised
    if last.ekf.attachment.segment == now.ekf.attachment.segment:
        added = (now.ekf.recall(OdometryState).drift - last.ekf.recall(OdometryState).drift)[:2]
        first, second = (Poses.from_matrices(each.snapshot.odom_from_camera) for each in (last, now))
        moved = now.ekf.scales * (second.position - first.position) @ first.rotation
        # The drift that the GPS or a pad finds on its return belongs to all the steps before, and not to this one.
        if (now.is_anchored and not last.is_anchored) or last.ekf.resets != now.ekf.resets:
            step = Poses(first.rotation.T @ second.rotation, moved)
        elif now.is_anchored:
            added[1] += math.dist(step.position, moved) ** 2
    elif is_same_frame:
        # Without an anchor, the error has only grown.
        added = np.abs(now.variances() + last.variances() * (1 if now.is_anchored else -1))
        added += np.square(tuning.FIRST_POSE_ERRORS)
    else:
        added = np.array([math.pi, tuning.LOOSE]) ** 2
    track = last.track_from_camera @ step
    attitude = about_z(yaw_between(track.rotation, after.rotation)) @ after.rotation
    return Poses(attitude, track.position), last.track_variances + np.abs(added)
