"""The map in memory: its keyframes, their graph and their index, and the search for the places that a view shows."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, yaw_between
from companion.mapping import tuning
from companion.mapping.features import Indices, unit_vectors
from companion.mapping.graph import FIRST_KEYFRAME, Edges, Graph, edge
from companion.mapping.index import Index
from companion.mapping.keyframes import LANDMARK, Keyframe, Landmarks, View
from companion.mapping.matching import Match, match
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class SavedMap:
    """In the frame of the poses of the flight that began it."""

    keyframes: tuple[Keyframe, ...] = ()
    poses: Array = field(default_factory=lambda: np.empty((0, 4)))  # the yaw and position of each keyframe
    origin: Place | None = None
    north_aligned: bool = False

    @property
    def flights(self) -> int:
        return max((each.flight + 1 for each in self.keyframes), default=0)


@dataclass(frozen=True, slots=True, eq=False)
class Link:
    """Ties the track to a node at one moment: because the keyframe was made then, or was recognised."""

    node: int
    time_ns: int
    node_from_track: Poses
    on_track: Array  # where the camera was
    track_variances: Array
    match: Match | None = None
    closure: int = 0

    @staticmethod
    def of(node: int, view: View, match: Match | None = None) -> "Link":
        camera = view.track_from_camera
        seen = match.keyframe_from_camera if match else Poses(camera.rotation, np.zeros(3))
        turn = about_z(yaw_between(seen.rotation, camera.rotation))
        node_from_track = Poses(turn, seen.position - turn @ camera.position)
        return Link(node, view.time_ns, node_from_track, camera.position, view.placement.track_variances, match)

    @property
    def variances(self) -> Array:
        if self.match is None:
            return np.zeros(2)
        return np.array([self.match.covariance[0, 0], self.match.covariance.diagonal()[1:].max()])

    def edge_to(self, later: "Link", scale_deviation: float, closure: int = 0) -> Edges:
        step = self.node_from_track @ later.node_from_track.inverse()
        yaw, position = self.variances + later.variances + np.abs(later.track_variances - self.track_variances)
        position += (yaw / 2 + scale_deviation**2) * math.dist(self.on_track, later.on_track) ** 2
        return edge(self.node, later.node, step, np.array([yaw, position]), closure)


class Atlas:
    """It has a keyframe for each node of the graph. The two frames, and withdrawn keyframes, have no view."""

    def __init__(self, given: SavedMap) -> None:
        self.given, self._index = given, Index()
        depths_m = np.array([each.depth_m for each in given.keyframes])
        errors = np.column_stack([np.full(len(depths_m), tuning.GIVEN_RAD), tuning.GIVEN_SHARE * depths_m])
        self.graph = Graph(given.poses, errors**2)
        frame = Keyframe(np.full(3, np.nan), math.nan, np.empty(0, LANDMARK))
        self.keyframes = [frame] * FIRST_KEYFRAME + [replace(each) for each in given.keyframes]
        self._sights = np.array([[*each.axis, each.depth_m] for each in self.keyframes])
        for node, keyframe in enumerate(given.keyframes, FIRST_KEYFRAME):
            self._index.add(node, unit_vectors(keyframe.landmarks["descriptor"]))

    @property
    def is_full(self) -> bool:
        return len(self.keyframes) - FIRST_KEYFRAME >= tuning.MOST_KEYFRAMES

    @property
    def usable(self) -> Indices:
        """The nodes that have landmarks."""
        return np.flatnonzero([len(each.landmarks) for each in self.keyframes])

    def add(self, pose: Poses, keyframe: Keyframe) -> int:
        self.keyframes.append(keyframe)
        self._sights = np.vstack([self._sights, [*keyframe.axis, keyframe.depth_m]])
        return self.graph.add_node(pose)

    def complete(self, node: int, landmarks: Landmarks) -> None:
        self.keyframes[node].landmarks = landmarks
        self._index.add(node, unit_vectors(landmarks["descriptor"]))

    def set_depth(self, node: int, depth_m: float) -> None:
        self.keyframes[node].depth_m = self._sights[node, 3] = depth_m

    def withdraw(self, nodes: list[int]) -> None:
        for node in nodes:
            self.keyframes[node].landmarks, self._sights[node] = np.empty(0, LANDMARK), np.nan
        self.graph.cut_loose(nodes)

    def camera_by(self, link: Link, view: View) -> Poses:
        """Where the link and the odometry put this view in the map."""
        return self.graph.pose(link.node) @ link.node_from_track @ view.track_from_camera

    def view_distances(self, link: Link, view: View) -> Array:
        """From each keyframe's view to this one: how far the camera or the point that it looks at has moved, in depths.

        It is infinite for a keyframe whose frame is not yet tied to the link's.
        """
        camera, graph = self.camera_by(link, view), self.graph
        level = (self._sights[:, 0] + 1j * self._sights[:, 1]) * np.exp(1j * graph.poses[:, 0])
        sights = np.column_stack([level.real, level.imag, self._sights[:, 2]]) * self._sights[:, 3:]
        moved = graph.poses[:, 1:] - camera.position
        swept = moved + sights - view.depth_m * camera.rotation[:, 2]
        farther_m = np.sqrt(np.maximum(np.vecdot(moved, moved), np.vecdot(swept, swept)))
        distances: Array = np.nan_to_num(2 * farther_m / (self._sights[:, 3] + view.depth_m), nan=np.inf)
        if not graph.is_joined:
            distances[slice(graph.first_own, None) if link.node < graph.first_own else slice(graph.first_own)] = np.inf
        return distances

    def recognise(self, view: View, guesses: list[Link], left_out: list[int]) -> list[Link]:
        """The places that the view shows, one link for each. Those that the guesses expect are tried first."""
        votes = self._index.votes(view.vectors, len(self.keyframes))
        scores = votes * (votes >= tuning.FEWEST_VOTES)
        for guess in guesses:
            distances = self.view_distances(guess, view)
            distances[left_out] = np.inf
            for node in np.argsort(distances)[: tuning.MOST_ALIKE].tolist():
                if distances[node] < tuning.SHARED_VIEW and len(self.keyframes[node].landmarks):
                    # Among keyframes of one view, the votes tell which was made in this light.
                    scores[node] += len(view.features) * (1 - max(distances[node], tuning.NEW_VIEW / 2))
        scores[left_out] = 0
        links: list[Link] = []
        for tries_left in range(tuning.MOST_TRIES, 0, -1):
            if tries_left == 1 and not links:  # the guesses may all be wrong
                scores = np.minimum(scores, votes * (votes >= tuning.FEWEST_VOTES))
            if not scores[node := int(scores.argmax())]:
                break
            scores[node] = 0
            self.keyframes[node].recalibrate(view.snapshot.cameras[0])
            if (found := match(view, self.keyframes[node])) and _fits_gravity(found, view):
                links.append(link := Link.of(node, view, found))
                is_same_place = self.view_distances(link, view) < tuning.SHARED_VIEW
                scores[is_same_place | (votes < tuning.RIVAL_VOTES * votes[node])] = 0
        return links


def _fits_gravity(found: Match, view: View) -> bool:
    down, expected = found.keyframe_from_camera.rotation[2], view.track_from_camera.rotation[2]
    return bool(down @ expected > math.cos(tuning.TILT_MISMATCH_RAD))
