"""Plays an ASL folder's frames as the autopilot's boot clock reaches their stamps, for bench tests."""

from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Literal

from drivers.cameras.camera import Camera, ImuClock
from drivers.errors import InputError
from drivers.files.pixels import GreyConverter
from drivers.recordings.asl.reader import AslRecording
from drivers.samples import NS_PER_S, Event, Frame

_CATCH_UP_NS = NS_PER_S // 8  # a caller no further behind than this gets every frame
_LONG_PAST_NS = NS_PER_S // 2
_FAR_AHEAD_NS = 30 * NS_PER_S


class FolderCamera(Camera):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        recording = AslRecording(path)
        self._converters = [GreyConverter() for _ in recording.camera_names]
        self._frames = list(recording.shots(recording.camera_names)) if recording.camera_names else []
        if not self._frames:
            raise InputError(f"camera.source: {path} has no frames. Give an ASL folder with images in mav0/cam0.")
        self._stamps_ns = [stamp_ns for stamp_ns, _ in self._frames]
        self._next = 0
        self._boot_offset_ns: int | None = None
        self._unreadable = False
        self._events: list[Event] = []

    def read(self, clock: ImuClock, newest: bool = False) -> Frame | None:
        boot_ns = clock.now_ns - clock.boot_offset_ns
        has_gone_back = self._next and boot_ns < self._stamps_ns[self._next - 1]
        if clock.boot_offset_ns != self._boot_offset_ns or has_gone_back:
            self._rewind(clock, boot_ns)
        due = bisect_right(self._stamps_ns, boot_ns)
        if due <= self._next:
            return None
        oldest_ns = boot_ns - (0 if newest else _CATCH_UP_NS)
        index = min(max(self._next, bisect_left(self._stamps_ns, oldest_ns)), due - 1)
        self.skipped += index - self._next if self._next else 0
        self._next = index + 1
        if self._next == len(self._frames):
            self._add_event(clock, "info", "Camera folder has ended")
        return self._load(clock, index) if boot_ns - self._stamps_ns[index] <= _LONG_PAST_NS else None

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _rewind(self, clock: ImuClock, boot_ns: int) -> None:
        self._boot_offset_ns, self._next = clock.boot_offset_ns, 0
        first_ns, last_ns = self._stamps_ns[0], self._stamps_ns[-1]
        if not first_ns - _FAR_AHEAD_NS <= boot_ns <= last_ns:
            self._add_event(
                clock,
                "warning",
                f"The frames of {self._path} run from {first_ns / NS_PER_S:.1f} to {last_ns / NS_PER_S:.1f} s, but "
                f"the autopilot's boot clock reads {boot_ns / NS_PER_S:.1f} s. They play only when it reaches them.",
            )

    def _load(self, clock: ImuClock, index: int) -> Frame | None:
        stamp_ns, pictures = self._frames[index]
        images = []
        try:
            for picture, converter in zip(pictures, self._converters, strict=False):
                images.append(picture.read(converter))
        except InputError as error:
            if not self._unreadable:
                self._add_event(clock, "warning", f"Skipping images: {error}")
        self._unreadable = len(images) < len(pictures)
        return Frame(clock.from_boot(stamp_ns), tuple(images)) if images else None

    def _add_event(self, clock: ImuClock, severity: Literal["info", "warning"], text: str) -> None:
        self._events.append(Event(clock.now_ns, severity, text))
