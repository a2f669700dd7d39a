"""The map tier's entry point: snapshots in, fixes out. It makes the keyframes, and keeps the graph solved."""

import math
from collections import deque
from dataclasses import astuple, replace
from typing import Literal

import numpy as np

from companion.failures import reason_for
from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, yaw_between
from companion.mapping import tuning
from companion.mapping.atlas import Atlas, Link, SavedMap
from companion.mapping.closures import Closures
from companion.mapping.graph import FIRST_KEYFRAME, GIVEN_FRAME, OWN_FRAME, edge, values_of
from companion.mapping.keyframes import LANDMARK, Draft, Keyframe, View
from drivers.map_records import MapFix, MapState, Placement, Snapshot
from drivers.samples import NS_PER_S, Array, Event

_MOST_SHOWN = 500  # keyframes in a `MapState`


class MapTier:
    def __init__(self, given: SavedMap | None = None) -> None:
        self.atlas = Atlas(given or SavedMap())
        self._graph, self._closures = self.atlas.graph, Closures(self.atlas)
        self._flight = self.atlas.given.flights
        self._heads: deque[Link] = deque(maxlen=tuning.HEADS_KEPT)  # the last is where we are believed to be
        self._made: list[tuple[Link, Array]] = []  # this flight's keyframes, with the IMU's offset from the camera
        self._in_view: list[Link] = []  # of those, the ones that the odometry has not lost sight of since
        self._draft: Draft | None = None
        self._completed: deque[tuple[int, Draft]] = deque(maxlen=tuning.DRAFTS_KEPT)  # with their nodes
        self._last: View | None = None
        self._placement: Placement | None = None
        self._matched: Link | None = None
        self._depth_m, self._has_depth = tuning.USUAL_DEPTH_M, False
        self._closing_variance = math.inf  # of the best edge from the last keyframe to a recognised one
        self._is_strained, self._solved_ns, self._new_segment_ns = False, 0, 0
        self._has_said_full = False
        self.revision = 0  # it rises with each change that is worth saving
        self._events: list[Event] = []

    def add(self, snapshot: Snapshot, placement: Placement) -> MapFix | None:
        """A snapshot that raises an exception is lost, and the map goes on."""
        try:
            with np.errstate(all="ignore"):
                self._placement, self._graph.scale_deviation = placement, placement.scale_deviation
                if snapshot.depth_m > 0:
                    self._note_depth(snapshot.depth_m)
                return (
                    self._process(View(snapshot, placement, self._depth_m))
                    if self._is_due(snapshot, placement)
                    else None
                )
        except Exception as error:
            self._say(snapshot.time_ns, "warning", f"The map has lost a snapshot: {reason_for(error)}")
            return None

    def withdraw(self, since_ns: int) -> None:
        """Takes out what was built on an odometry that then proved faulty."""
        self.revision += 1
        if nodes := [each.node for each, _ in self._made if each.time_ns > since_ns]:
            self.atlas.withdraw(nodes)
            del self._made[-len(nodes) :]
            self._draft = None
        if self._draft:
            self._draft.forget_since(since_ns)
        for node, draft in self._completed:
            if draft.view.time_ns <= since_ns and len((keyframe := self.atlas.keyframes[node]).landmarks):
                draft.forget_since(since_ns)
                keyframe.landmarks, keyframe.aim = draft.landmarks(), draft.view.aim
        self._retreat(since_ns)
        self._closures.forget_since(since_ns)

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    @property
    def state(self) -> MapState:
        nodes, first_own = self.atlas.usable, self._graph.first_own
        given, matched = first_own - FIRST_KEYFRAME, self._matched
        shown = nodes if self._graph.is_joined else nodes[nodes >= first_own]
        shown = shown[:: 1 + len(shown) // _MOST_SHOWN]
        output = Poses.from_matrices(self._placement.output_from_map if self._placement else np.eye(4))
        positions = self._graph.poses[:, 1:] @ output.rotation.T + output.position
        inliers, place = (matched.match.inliers, positions[matched.node]) if matched and matched.match else (0, None)
        return MapState(len(nodes), given, inliers, place, positions[shown], int(np.count_nonzero(shown < first_own)))

    @property
    def extends_given(self) -> bool:
        """False while a map was given and has not been recognised, so that this flight's keyframes cannot join it."""
        return self._graph.is_joined or not self.atlas.given.keyframes

    def saved(self) -> SavedMap:
        """The map so far. It shares its landmarks with this tier, which never changes them."""
        atlas, placement = self.atlas, self._placement
        if placement is None or not self.extends_given:
            return atlas.given
        if self._is_strained:
            self._solve(self._solved_ns)
        keyframes = atlas.keyframes.copy()
        if self._draft:
            keyframes[-1] = replace(keyframes[-1], landmarks=self._draft.landmarks())
        if self._last:
            for each in keyframes:
                each.recalibrate(self._last.snapshot.cameras[0])
        nodes = [node for node, each in enumerate(keyframes) if len(each.landmarks)]
        kept, poses = tuple(replace(keyframes[node], aim=None) for node in nodes), self._graph.poses[nodes]
        if atlas.given.keyframes:
            return replace(atlas.given, keyframes=kept, poses=poses)
        output = Poses.from_matrices(placement.output_from_map)
        poses = np.column_stack(
            [poses[:, 0] + values_of(output)[0], poses[:, 1:] @ output.rotation.T + output.position]
        )
        return SavedMap(kept, poses, Place(*placement.origin) if placement.origin else None, placement.north_aligned)

    def _note_depth(self, depth_m: float) -> None:
        """The first one replaces the guess that the keyframes so far were made with."""
        for made, _ in self._made * (not self._has_depth):
            self.atlas.set_depth(made.node, depth_m)
        self._depth_m, self._has_depth = depth_m, True

    def _is_due(self, snapshot: Snapshot, placement: Placement) -> bool:
        """A view that has hardly changed is skipped at times, unless the way is being sought."""
        last, camera = self._last, Poses.from_matrices(placement.track_from_camera)
        if last is None or last.placement.segment != placement.segment:
            self._new_segment_ns, self._in_view = snapshot.time_ns, []
            return True
        is_lost = snapshot.time_ns - self._new_segment_ns < tuning.RUN_LASTS_S * NS_PER_S and placement.segment > 1
        if is_lost or self._closures.guesses or not self.extends_given:
            return True
        moved = math.dist(camera.position, last.track_from_camera.position) / self._depth_m
        moved += math.dist(camera.rotation[:, 2], last.track_from_camera.rotation[:, 2])
        return moved > tuning.RESTING_VIEW or snapshot.time_ns - last.time_ns > tuning.RESTING_INTERVAL_S * NS_PER_S

    def _process(self, view: View) -> MapFix | None:
        earlier, self._last, self._matched = self._last, view, None
        if self._draft:
            self._draft.add(view)
        if not self._heads:
            self._add_keyframe(view, earlier)
            return None
        head = self._heads[-1]
        distances = self.atlas.view_distances(head, view)
        young = self._young(view, distances)
        left_out = [node for node in young if distances[node] < tuning.SHARED_VIEW]
        links = self.atlas.recognise(view, [head, *self._closures.guesses], left_out)
        if link := self._closures.judge(view, head, links, young):
            self._follow(head, link)
            distances = self.atlas.view_distances(link, view)
        near = set(np.flatnonzero(distances < tuning.NEW_VIEW).tolist())
        if not links and any(len(self.atlas.keyframes[node].landmarks) for node in near.difference(young)):
            self._closures.note_miss(head.closure)
        # An old keyframe that is not recognised shows the place as it no longer looks.
        is_covered = len(near) >= (1 if links or near.intersection(young) else tuning.MOST_ALIKE)
        if not is_covered and len(view.features) >= tuning.FEWEST_INLIERS:
            self._add_keyframe(view, earlier)
        size = len(self._graph.poses) - self._graph.first_own
        if self._is_strained and view.time_ns - self._solved_ns > size / tuning.SOLVED_EACH_S * NS_PER_S:
            self._solve(view.time_ns)
        is_sound = link is not None and link.closure in self._graph.support
        return self._fix(view, link, link.closure != head.closure) if link and is_sound else None

    def _young(self, view: View, distances: Array) -> list[int]:
        """This flight's keyframes that the odometry has not drifted from enough for a match to be news."""
        most_drift = (tuning.YOUNG_DRIFT_SHARE * self._depth_m) ** 2
        self._in_view = [
            each
            for each in self._in_view
            if view.time_ns - each.time_ns < tuning.YOUNG_S * NS_PER_S
            or (
                distances[each.node] < tuning.SHARED_VIEW
                and view.placement.track_variances[1] - each.track_variances[1] < most_drift
            )
        ]
        return [each.node for each in self._in_view]

    def _follow(self, head: Link, link: Link) -> None:
        is_first, new = link.closure != head.closure, head.edge_to(link, self._graph.scale_deviation, link.closure)
        # Between two neighbours of one pass, the odometry's own step is the better one.
        if is_first or abs(link.node - head.node) > tuning.MOST_ALIKE:
            self._is_strained |= self._graph.add(new) > tuning.STRAINED
        # A loop is first seen from afar. The matches that follow are nearer, and close it better.
        if self._made:
            closing = self._made[-1][0].edge_to(link, self._graph.scale_deviation, link.closure)
            if closing["variances"][0, 1] < tuning.BETTER_EDGE * self._closing_variance:
                self._closing_variance = closing["variances"][0, 1]
                self._is_strained |= self._graph.add(closing) > tuning.STRAINED
        self._heads.append(link)
        self._matched = link
        if is_first:
            self._solve(link.time_ns)

    def _add_keyframe(self, view: View, earlier: View | None) -> None:
        atlas, graph, placement = self.atlas, self._graph, view.placement
        if self._draft:
            atlas.complete(len(atlas.keyframes) - 1, self._draft.landmarks())
            self._completed.append((len(atlas.keyframes) - 1, self._draft))
            self._draft = None
        if atlas.is_full and self._heads:
            if not self._has_said_full:
                self._say(view.time_ns, "warning", "The map is full: new ground is no longer added")
            self._has_said_full = True
            return
        camera, filtered = view.track_from_camera, Poses.from_matrices(placement.map_from_camera)
        by_filter = Poses(about_z(yaw_between(filtered.rotation, camera.rotation)), filtered.position)
        made, head = Link.of(len(atlas.keyframes), view), self._heads[-1] if self._heads else None
        pose = graph.pose(head.node) @ head.node_from_track @ made.node_from_track.inverse() if head else by_filter
        landmarks, repeats_m = np.empty(0, LANDMARK), self._closures.repeats_m(view.time_ns)
        atlas.add(pose, Keyframe(camera.rotation[:, 2], self._depth_m, landmarks, self._flight, repeats_m, view.aim))
        # The step from the last keyframe is there too, so that the graph stays whole if the closure is dropped.
        for before in [head] * bool(head and head.match) + [each for each, _ in self._made[-1:]]:
            assert before
            if before.closure in graph.support or not before.closure:
                new = before.edge_to(made, graph.scale_deviation, before.closure)
                self._is_strained |= graph.add(new) > tuning.STRAINED
        if head is None:
            graph.add(edge(OWN_FRAME, made.node, by_filter, placement.map_variances))
        elif placement.is_anchored and placement.is_localised == graph.is_joined:
            # A closure placed the given frame in the filter, so an anchor in that frame stands or falls with it.
            frame, closure = (GIVEN_FRAME, head.closure) if graph.is_joined else (OWN_FRAME, 0)
            if closure in graph.support or frame == OWN_FRAME:
                anchor = edge(frame, made.node, by_filter, placement.map_variances * tuning.ANCHORS_ALIKE, closure)
                self._is_strained |= graph.add(anchor) > tuning.STRAINED / tuning.ANCHORS_ALIKE
        imu_from_camera = Poses.from_matrices(view.snapshot.cameras[0].imu_from_camera)
        self._made.append((made, camera.rotation @ imu_from_camera.inverse().position))
        self._in_view.append(made)
        self._closing_variance, self.revision = math.inf, self.revision + 1
        self._heads.append(replace(made, closure=head.closure if head else 0))
        if not atlas.is_full:
            self._draft = Draft(view)
            if earlier:
                self._draft.add(earlier)

    def _retreat(self, latest_ns: float = math.inf) -> None:
        """To the last head that is no later than this, and is no match of a closure that has been dropped."""
        heads, support = self._heads, self._graph.support
        while heads and (heads[-1].time_ns > latest_ns or (heads[-1].match and heads[-1].closure not in support)):
            heads.pop()
        if not heads and self._made:
            heads.append(self._made[-1][0])
        self._closing_variance = math.inf

    def _solve(self, time_ns: int) -> None:
        self._is_strained, self._solved_ns, self.revision = False, time_ns, self.revision + 1
        if self._graph.solve():
            self._retreat()
            self._say(time_ns, "warning", "The map has dropped a loop that proved wrong")

    def _fix(self, view: View, link: Link, is_first: bool) -> MapFix | None:
        graph, given, match = self._graph, self.atlas.given, link.match
        assert match
        if view.placement.is_localised and not graph.is_joined:
            return None
        keyframe, mount = graph.pose(link.node), Poses.from_matrices(view.snapshot.cameras[0].imu_from_camera)
        imu, turn = keyframe @ match.keyframe_from_camera @ mount.inverse(), np.eye(4)
        turn[1:, 1:] = keyframe.rotation
        made, offset = next(((one, each) for one, each in self._made if one.node == link.node), (None, np.zeros(3)))
        way = graph.way(GIVEN_FRAME if graph.is_joined else OWN_FRAME, link.node) if made else None
        return MapFix(
            view.time_ns,
            imu.position,
            imu.rotation,
            turn @ match.covariance @ turn.T,
            np.append(way.variances, way.by_scale) if way else np.zeros(3),
            is_first,
            graph.is_joined,
            made.time_ns if made else 0,
            imu.position - keyframe.position - keyframe.rotation @ offset,
            np.array(astuple(given.origin) if given.origin else [math.nan] * 3),
            given.north_aligned,
        )

    def _say(self, time_ns: int, severity: Literal["info", "warning"], text: str) -> None:
        self._events = [*self._events[-10:], Event(time_ns, severity, text)]
