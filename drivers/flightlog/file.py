"""One log being written. It imports no numpy, so that the process which waits for the disk is small."""

import os
import pickle
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mcap.writer import Writer


class Topic(NamedTuple):
    name: str
    schema_name: str
    schema: bytes


class Record(NamedTuple):
    topic: str
    sequence: int
    host_ns: int  # when it arrived, on the monotonic clock
    time_ns: int  # its own stamp
    data: bytes


class LogFile:
    """Any method may raise OSError. What was synced before that stays readable."""

    def __init__(self, path: Path, topics: Sequence[Topic], metadata: Mapping[str, Mapping[str, str]]) -> None:
        self.path = path
        self._file = path.open("xb")
        self._index = _Spool(path.parent)
        self._writer = Writer(self._file)
        # The library would keep each chunk's index in memory until the end: some 6 MB an hour.
        self._writer._Writer__chunk_indices = self._index  # type: ignore[attr-defined]
        self._writer.start()
        for name, values in metadata.items():
            self._writer.add_metadata(name, dict(values))
        self._topics = {topic.name: topic for topic in topics}
        self._channels: dict[str, int] = {}
        self.sync()
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            with suppress(OSError):  # not every file system can
                os.fsync(directory)
        finally:
            os.close(directory)

    @property
    def size(self) -> int:
        return self._file.tell()

    def write(self, record: Record) -> None:
        if record.topic not in self._channels:
            topic = self._topics[record.topic]
            schema = self._writer.register_schema(topic.schema_name, "jsonschema", topic.schema)
            self._channels[topic.name] = self._writer.register_channel(topic.name, "json", schema)
        times_ns = max(record.host_ns, 0), max(record.time_ns, 0)
        self._writer.add_message(
            self._channels[record.topic], times_ns[0], record.data, times_ns[1], record.sequence % 2**32
        )

    def sync(self) -> None:
        self._writer.flush()  # type: ignore[no-untyped-call]
        os.fdatasync(self._file.fileno())

    def finish(self) -> None:
        self._writer.finish()  # type: ignore[no-untyped-call]
        self._file.flush()
        os.fdatasync(self._file.fileno())
        self.abandon()

    def abandon(self) -> None:
        for file in self._file, self._index.file:
            with suppress(OSError):
                file.close()


class _Spool:
    """A list on the disk, in a file with no name."""

    def __init__(self, directory: Path) -> None:
        self.file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115 - closed with the log
        self._count = 0

    def append(self, item: object) -> None:
        pickle.dump(item, self.file)
        self._count += 1

    def __iter__(self) -> Iterator[object]:
        self.file.seek(0)
        return (pickle.load(self.file) for _ in range(self._count))
