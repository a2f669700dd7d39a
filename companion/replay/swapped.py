"""Stops a replay whose first images show that the cameras are swapped."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from companion.calibration.pairing import are_swapped
from drivers.errors import InputError
from drivers.samples import NS_PER_S, AutopilotSample, CameraCalibration, Frame

_MOST_LOOKS, _VOTES = 30, 3
_LOOK_AGAIN_NS = NS_PER_S


def refusing_swapped(
    samples: Iterator[AutopilotSample | Frame], cameras: Sequence[CameraCalibration], path: Path
) -> Iterator[AutopilotSample | Frame]:
    """It looks until one frame is plainly sound. A dark or far scene is tried again a little later."""
    looks = votes = 0
    due_ns = None
    for sample in samples:
        if isinstance(sample, Frame) and len(sample.images) > 1 and (due_ns is None or sample.time_ns >= due_ns):
            verdict = are_swapped(sample.images, cameras)
            looks, votes = looks + 1, votes + bool(verdict)
            if votes == _VOTES:
                raise InputError(
                    f"{path}: the cameras are swapped: the images fit the calibration only with cam0 and cam1 "
                    "exchanged. Exchange them in the calibration, or in the recording (for a bag, with --topic)."
                )
            if verdict is False or looks == _MOST_LOOKS:
                yield sample
                break
            due_ns = None if verdict else sample.time_ns + _LOOK_AGAIN_NS
        yield sample
    yield from samples
