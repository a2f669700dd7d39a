"""Checks a stereo calibration against live frames."""

import math
from collections.abc import Sequence

from companion.calibration.pairing import ALIGNED_PX, are_swapped, fit_pair
from companion.calibration.placing import Cameras
from companion.preflight.findings import Finding, graded, of_cause
from drivers.samples import Frame, Image

SWAPPED = "the images fit the calibration only with the cameras exchanged, or the baseline reversed"
UNSWAP = "Exchange cam0 and cam1 in the calibration, or correct the baseline's sign."
_MOST_FRAMES = 12
_FAILS_PX = 1.0
_FAILS_RAD = math.radians(0.5)  # a yaw hardly shows as an epipolar error, yet it changes every depth


class StereoFrames:
    """Keeps the images of a few stereo frames, spread evenly over however many come."""

    def __init__(self) -> None:
        self.images: list[tuple[Image, ...]] = []
        self._count, self._stride = 0, 1

    def add(self, frame: Frame) -> None:
        if len(frame.images) < 2:
            return
        if self._count % self._stride == 0:
            self.images.append(frame.images[:2])
        if len(self.images) > _MOST_FRAMES:
            self.images, self._stride = self.images[::2], 2 * self._stride
        self._count += 1


def are_swapped_in(frames: Sequence[Sequence[Image]], cameras: Cameras) -> bool:
    return all(are_swapped(each, cameras) for each in (frames[0], frames[-1]))


def check_pair(frames: Sequence[Sequence[Image]], cameras: Cameras) -> Finding:
    if not frames:
        return of_cause("stereo", "fail", "the second camera gives no images", "frame_drops")
    if are_swapped_in(frames, cameras):
        return Finding("stereo", "fail", SWAPPED, UNSWAP)
    if (fit := fit_pair(frames, cameras)) is None:
        return of_cause("stereo", "warn", "too few matches to check the calibration", "poor_view")
    text = f"epipolar error {fit.stated_px:.2f} px in {fit.matches} matches"
    verdict = graded(fit.stated_px > ALIGNED_PX, fit.stated_px > _FAILS_PX or fit.correction_rad > _FAILS_RAD)
    if verdict == "pass":
        return Finding("stereo", verdict, text)
    if fit.aligned_px > max(ALIGNED_PX, fit.stated_px / 2):
        return of_cause("stereo", verdict, f"{text}, which no rotation explains", "lens")
    text += f"; cam1 is rotated by {math.degrees(fit.correction_rad):.2f} degrees"
    return of_cause("stereo", verdict, text, "stereo_extrinsics")
