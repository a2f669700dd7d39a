"""The range update of `vio`: the features round the beam, as the clones triangulate them, must lie at its distance.

It measures the scale alone. It uses the rows of those tracks that the MSCKF update's null-space projection discards.
"""

import math
from dataclasses import replace

import numpy as np

from companion.geometry.rotations import transposed
from companion.vision.compiled.sparse import SparseJacobian
from companion.vision.projection import Observations
from companion.vision.ranging import GATE_CHI_SQUARE, MIN_PATCH_FEATURES, Rangefinder, Spot
from companion.vision.tracks import Indices, Tracks
from companion.vision.vio import tuning, updates
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.updates import LinearisedTracks
from drivers.samples import NS_PER_S


class RangeUpdate:
    def __init__(self, window: WindowFilter, rangefinder: Rangefinder) -> None:
        self._window, self._rangefinder = window, rangefinder
        self._tracks: dict[int, Tracks] = {}  # by clone slot. The track history forgets what an update has used.
        self._times_ns: dict[int, int] = {}
        self._fused_ns: int | None = None
        self._refuted_ns: int | None = None  # since when every reading that could be tested has failed the gate

    @property
    def gives_scale(self) -> bool:
        """Whether the scale rests on the rangefinder."""
        return self._age_s() < tuning.RANGE_LASTS_S

    def record(self, slot: int, tracks: Tracks) -> None:
        self._tracks[slot], self._times_ns[slot] = tracks, self._window.state.time_ns

    def spot(self, slot: int) -> Spot | None:
        """As the anchor at this clone sees it."""
        window = self._window
        return self._rangefinder.spot(self._times_ns[slot], window.imu_from_anchor, window.clone_rates[slot, 3:])

    def update(self, slots: Indices, noise_px: float) -> None:
        """`slots` are the window's, with the newest last."""
        window, newest = self._window, int(slots[-1])
        if len(slots) < 2 or self._age_s() < tuning.RANGE_INTERVAL_S or (spot := self.spot(newest)) is None:
            return
        if (tracks := self._round(spot, slots, noise_px)) is None:
            return
        variances = tracks.inverse_depth_deviations() ** 2
        if (patch := spot.patch(tracks.points, variances)) is None or patch.deviation > tuning.RANGE_MAX_DEVIATION:
            return
        # The triangulated points follow the clones as a new landmark does.
        jacobian = np.zeros((1, len(window.covariance)))
        jacobian[0, window.view_states] = patch.weights @ tracks.point_dependence(window)[:, 2]
        cross, residual = jacobian @ window.covariance, np.array([math.log(patch.ratio)])
        innovation = cross @ jacobian.T + patch.deviation**2
        now_ns = window.state.time_ns
        if residual[0] ** 2 < GATE_CHI_SQUARE * innovation[0, 0]:
            window.update(jacobian.dot, cross, innovation, residual)
            self._fused_ns, self._refuted_ns = now_ns, None
        elif self._refuted_ns is None:
            self._refuted_ns = now_ns
        elif now_ns - self._refuted_ns > tuning.RANGE_TIMEOUT_S * NS_PER_S and window.camera_count == 1:
            self._reset_scale(float(residual[0]))

    def with_assumed_depths(
        self, tracks: LinearisedTracks, slots: Indices, anchor: int, observations: Observations
    ) -> LinearisedTracks:
        """In a hover a track gains no parallax. It then takes the spot's depth, the more loosely the further off."""
        if self._refuted_ns is not None or (spot := self.spot(anchor)) is None:
            return tracks
        deviations = spot.assumed_deviations(tracks.points[:, :2])
        lacks_depth = tracks.inverse_depth_deviations() > np.maximum(
            deviations, tuning.LANDMARK_DEPTH_SHARE * spot.inverse_depth
        )
        if not lacks_depth.any():
            return tracks
        points = tracks.points.copy()
        points[lacks_depth, 2] = spot.inverse_depth
        tracks = updates.linearise_tracks(self._window, slots, anchor, observations, points)
        row = np.zeros((len(points), 1, 3))
        row[:, 0, 2] = lacks_depth / deviations
        point_jacobian = np.concatenate([tracks.point_jacobian, row], axis=1)
        of_poses, one_more = tracks.pose_jacobian, ((0, 0), (0, 1), (0, 0))
        return replace(
            tracks,
            residuals=np.pad(tracks.residuals, ((0, 0), (0, 1))),
            point_jacobian=point_jacobian,
            pose_jacobian=SparseJacobian(np.pad(of_poses.values, one_more), np.pad(of_poses.columns, one_more)),
            point_covariance=np.linalg.inv(transposed(point_jacobian) @ point_jacobian + 1e-6 * np.eye(3)),
            freedom=tracks.freedom + lacks_depth,
        )

    def _reset_scale(self, error: float) -> None:
        """A small error that lasts is the scale's, as after a start over an edge. A large one is in the beam."""
        if abs(error) < tuning.RANGE_MAX_RESET_SHARE:
            change = error * self._window.scale_direction()
            self._window.covariance += np.outer(change, change)
            self._refuted_ns = None

    def _round(self, spot: Spot, slots: Indices, noise_px: float) -> LinearisedTracks | None:
        """The sound tracks round the spot, anchored at the newest clone."""
        window, newest = self._window, self._tracks[int(slots[-1])]
        # A track needs some views to have a depth.
        is_old = self._tracks[int(slots[-min(len(slots), tuning.MIN_TRACK_VIEWS)])].find(newest.ids)[0]
        ids = newest.ids[is_old][spot.nearest(newest.points[is_old, 0])]
        if len(ids) < MIN_PATCH_FEATURES:
            return None
        points = np.zeros((len(ids), len(slots), window.camera_count, 2))
        seen = np.zeros(points.shape[:3], bool)
        for index, slot in enumerate(slots.tolist()):
            present, rows = (tracks := self._tracks[slot]).find(ids)
            points[present, index], seen[present, index] = tracks.points[rows], tracks.seen[rows]
        observations = window.rig.observe(points, seen, window.clone_rates[slots], noise_px)
        found = updates.triangulate_tracks(window, slots, int(slots[-1]), observations)
        return found[updates.gate_tracks(window, found, found.freedom > 0)]

    def _age_s(self) -> float:
        return math.inf if self._fused_ns is None else (self._window.state.time_ns - self._fused_ns) / NS_PER_S
