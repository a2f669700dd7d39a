"""Thumbnails for the report: some spread over the flight, and the one at each fault."""

from dataclasses import dataclass

import cv2
import numpy as np

from companion.calibration.lens import Lens
from companion.report.trace import Picture, Trace
from companion.vision.tracks import Tracks
from drivers.samples import NS_PER_S, CameraCalibration, Frame, Image

_SPREAD, _MOST_FAULTS = 4, 40
_FAULTS_APART_NS = 3 * NS_PER_S // 2
_PAIRS_APART_NS = NS_PER_S // 4  # the right image is not used in every frame
_WIDTH_PX = 480
_IN_BOTH, _IN_ONE = (80, 220, 0), (0, 170, 255)  # blue, green, red
_HIDDEN = np.array([90, 0, 90], np.uint8)  # added to half of the image's brightness


@dataclass(frozen=True, slots=True)
class Shot:
    time_ns: int
    caption: str
    is_fault: bool


class Thumbnails:
    def __init__(self, trace: Trace) -> None:
        self.missing: list[Shot] = []  # frames that came without their images
        self._trace = trace
        step_ns = (trace.end_ns - trace.start_ns) // _SPREAD
        self._due_ns = [trace.start_ns + step_ns // 2 + index * step_ns for index in range(_SPREAD)]
        self._faults_ns: list[int] = []
        self._paired_ns, self._paired_ids = 0, np.empty(0, int)

    def offer(self, frame: Frame, tracks: Tracks | None, camera: CameraCalibration | None, fault: str | None) -> None:
        if tracks and (tracks.seen[:, 1:].any() or frame.time_ns - self._paired_ns > _PAIRS_APART_NS):
            self._paired_ns, self._paired_ids = frame.time_ns, tracks.ids[tracks.seen[:, 1:].any(1)]
        is_fresh = not self._faults_ns or frame.time_ns - self._faults_ns[-1] > _FAULTS_APART_NS
        if fault and is_fresh and len(self._faults_ns) < _MOST_FAULTS:
            self._faults_ns.append(frame.time_ns)
            shot = Shot(frame.time_ns, fault, True)
        elif self._due_ns and frame.time_ns >= self._due_ns[0]:
            self._due_ns = [each for each in self._due_ns if each > frame.time_ns]
            shot = Shot(frame.time_ns, "" if tracks is None else self._counted(tracks), False)
        else:
            return
        if frame.images:
            self.add(shot, frame.images[0], tracks, camera)
        else:
            self.missing.append(shot)

    def add(
        self, shot: Shot, image: Image, tracks: Tracks | None = None, camera: CameraCalibration | None = None
    ) -> None:
        scale = min(_WIDTH_PX / image.shape[1], _WIDTH_PX / image.shape[0])
        size = max(round(image.shape[1] * scale), 1), max(round(image.shape[0] * scale), 1)
        small = cv2.cvtColor(cv2.resize(image, size, interpolation=cv2.INTER_AREA), cv2.COLOR_GRAY2BGR)
        if camera and camera.mask is not None:
            is_hidden = cv2.resize(camera.mask, size, interpolation=cv2.INTER_NEAREST) == 0
            small[is_hidden] = small[is_hidden] // 2 + _HIDDEN
        if tracks and camera:
            pixels = np.nan_to_num(scale * Lens(camera).to_pixels(tracks.points[:, 0])).round().astype(int)
            for (x, y), in_both in zip(pixels.tolist(), np.isin(tracks.ids, self._paired_ids), strict=True):
                cv2.circle(small, (x, y), 3, _IN_BOTH if in_both else _IN_ONE, -1, cv2.LINE_AA)
        jpeg = cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, 70])[1].tobytes()
        self._trace.pictures.append(Picture(self._trace.seconds(shot.time_ns), jpeg, shot.caption, shot.is_fault))

    def _counted(self, tracks: Tracks) -> str:
        both = int(np.isin(tracks.ids, self._paired_ids).sum())
        return f"{len(tracks)} features" + f", {both} in both cameras (green)" * bool(both)
