"""A topic's numbers, kept in a temporary file so that memory does not grow with the bag."""

import os
import struct
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence

from drivers.recordings.rows import LATE, NOT_FINITE, REPEATED, UNREADABLE, Faults, Row, Rows

_ROWS_READ = 1024
_LARGEST = 1e9  # no measurement comes near it, but damaged bytes do
_LONGEST_ACCEL_GAP_NS = 100_000_000


class Spool:
    def __init__(self, width: int) -> None:
        self._packing = struct.Struct(f"<qq{width}d")
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._file.close)

    def add(self, time_ns: int, line: int, numbers: Sequence[float]) -> None:
        self._file.write(self._packing.pack(time_ns, line, *numbers))

    def __iter__(self) -> Iterator[Row]:
        self._file.flush()
        size, position = _ROWS_READ * self._packing.size, 0
        while data := os.pread(self._file.fileno(), size, position):
            position += len(data)
            yield from (Row(time_ns, line, numbers, []) for time_ns, line, *numbers in self._packing.iter_unpack(data))


class TopicRows(Rows):
    noun = "message"

    def __init__(self, place: str, rows: Callable[[], Iterable[Row]], required: int, damaged: Faults) -> None:
        """The first `required` numbers of a row must be finite. `damaged` counts the messages that gave no row."""
        self._rows, self._required, self._damaged = rows, required, damaged
        super().__init__(place)

    def at(self, line: int) -> str:
        return f"{self.place}, message {line}"

    def _parsed(self, faults: Faults) -> Iterator[Row]:
        faults.counts.update(self._damaged.counts)
        faults.first.update(self._damaged.first)
        for row in self._rows():
            if all(abs(each) < _LARGEST for each in row.numbers[: self._required]):
                yield row
            else:
                faults.add(NOT_FINITE, row.line, f"{row.time_ns} ns")

    def _remedies(self) -> dict[str, str]:
        return {
            UNREADABLE: "The bag is damaged, or this is not the standard type of that name.",
            REPEATED: "Its driver must put the time of measurement in each header's stamp.",
            LATE: "Split the bag where the clock was reset.",
        }


def joined_imu(gyro: Rows, accel: Rows) -> Iterator[Row]:
    """At the gyro's stamps, with the acceleration interpolated to them, though not across a gap."""
    forces = iter(accel)
    before = after = next(forces, None)
    for row in gyro:
        while after and after.time_ns < row.time_ns:
            before, after = after, next(forces, None)
        if before and after and before.time_ns <= row.time_ns:
            gap_ns = after.time_ns - before.time_ns
            if gap_ns <= _LONGEST_ACCEL_GAP_NS or after.time_ns == row.time_ns:
                left = (after.time_ns - row.time_ns) / max(gap_ns, 1)
                pairs = zip(before.numbers[3:], after.numbers[3:], strict=True)
                yield row._replace(numbers=row.numbers[:3] + [late + left * (early - late) for early, late in pairs])
