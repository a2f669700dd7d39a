"""Keeps the vision process up with its camera: with fewer features first, and then with fewer frames."""

from drivers.samples import Event

_FEWEST_FEATURES = 70
_OVERLOADED, _AT_EASE = 0.92, 0.6  # shares of the time spent working
_WINDOWS_TO_SHED, _WINDOWS_TO_RESTORE = 2, 6  # a start takes a moment's hard work, and is no overload
_SHED, _RESTORED = 0.7, 1.2


class Overload:
    def __init__(self, features: int) -> None:
        self.features = self._wanted = features
        self.sheds_frames = False
        self._busy_windows = self._easy_windows = 0

    def review(self, time_ns: int, busy_share: float, frame_rate_hz: float, skipped_hz: float) -> list[Event]:
        """Due about twice a second, with the figures since the last."""
        self._busy_windows = (self._busy_windows + 1) * (busy_share > _OVERLOADED)
        self._easy_windows = (self._easy_windows + 1) * (busy_share < _AT_EASE and frame_rate_hz > 0)
        if self._busy_windows >= _WINDOWS_TO_SHED:
            return [Event(time_ns, "warning", text) for text in self._shed(frame_rate_hz, skipped_hz)]
        if self._easy_windows >= _WINDOWS_TO_RESTORE and (self.sheds_frames or self.features < self._wanted):
            self.sheds_frames, self._easy_windows = False, _WINDOWS_TO_RESTORE // 2
            self.features = min(round(self.features * _RESTORED), self._wanted)
            return [Event(time_ns, "info", "Overload is over")] * (self.features == self._wanted)
        return []

    def _shed(self, frame_rate_hz: float, skipped_hz: float) -> list[str]:
        before = self.features
        if before > _FEWEST_FEATURES:
            self.features = max(round(before * _SHED), _FEWEST_FEATURES)
            return ["Overload: tracking fewer features"] * (before == self._wanted)
        if self.sheds_frames or not skipped_hz:
            return []
        self.sheds_frames = True
        return [f"Overload: skipping frames, {frame_rate_hz:.0f} Hz are left"]
