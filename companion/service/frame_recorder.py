"""The vision process's part of the log. Images are compressed and sent on a thread that nothing waits for."""

import time
from functools import partial
from typing import Literal

import cv2

from companion.service.background import Background
from companion.service.channel import Channel
from drivers.flightlog import topics
from drivers.flightlog.file import Record
from drivers.samples import CameraImuSample, Event, Frame, VisionStart

_WAITING_FRAMES = 20
_MOST_HELD = 500
_FORMATS = {
    "jpeg": ("jpeg", [cv2.IMWRITE_JPEG_QUALITY, 80]),
    "lossless": ("png", [cv2.IMWRITE_PNG_COMPRESSION, 1, cv2.IMWRITE_PNG_STRATEGY, cv2.IMWRITE_PNG_STRATEGY_RLE]),
}


class FrameRecorder:
    def __init__(self, to_log: Channel | None, images: Literal["jpeg", "lossless", "none"]) -> None:
        self._to_log, self._format = to_log, _FORMATS.get(images)
        self._background = Background(_WAITING_FRAMES)
        self._held: list[Record] = []  # until the next frame
        self._frames = self._written = 0
        self._lost_ns: int | None = None
        self._has_warned = False

    def add(self, item: VisionStart | CameraImuSample | Frame, sequence: int) -> None:
        if self._to_log is None:
            return
        now_ns = time.monotonic_ns()
        if isinstance(item, Frame):
            note = topics.FrameNote(item.time_ns, self._frames, len(item.images), item.most_features or 0)
            records, self._held = [*self._held, topics.record_of(note, sequence, now_ns)], []
            self._background.submit(partial(self._write, self._to_log, records, item, self._frames))
            self._frames += 1
        elif len(self._held) < _MOST_HELD:
            self._held.append(topics.record_of(item, sequence, now_ns))

    def take_events(self) -> list[Event]:
        if self._lost_ns is None or self._has_warned:
            return []
        self._has_warned = True
        return [Event(self._lost_ns, "warning", "Log: images are lost, as the disk or the CPU is too slow")]

    def close(self) -> None:
        self._background.finish(timeout_s=0.8)

    def _write(self, to_log: Channel, records: list[Record], frame: Frame, number: int) -> None:
        if number != self._written:
            self._lost_ns = frame.time_ns
        self._written, note = number + 1, records[-1]
        if self._format:
            kind, options = self._format
            for camera, image in enumerate(frame.images):
                encoded = cv2.imencode(f".{kind}", image, options)[1]
                records.append(topics.image_record(camera, frame.time_ns, kind, encoded, note.sequence, note.host_ns))
        to_log.send(records)
        to_log.drain(None)
