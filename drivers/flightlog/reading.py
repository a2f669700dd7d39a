"""Reads a log's messages in file order, skipping damaged chunks. It needs no index, so a truncated log opens."""

import struct
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import zstandard
from mcap import records
from mcap.exceptions import McapError
from mcap.stream_reader import StreamReader, breakup_chunk

from drivers.flightlog.file import Record

_LARGEST_RECORD = 1 << 27
_DAMAGE = McapError, struct.error, ValueError, OverflowError, RuntimeError, zstandard.ZstdError


@dataclass
class LogReader:
    """One pass over a log. The fields other than `path` are filled in during the pass."""

    path: Path
    metadata: dict[str, dict[str, str]] = field(default_factory=dict)
    is_whole: bool = False
    damaged_chunks: int = 0

    def messages(self, topics: Container[str] | None = None) -> Iterator[Record]:
        names: dict[int, str] = {}
        for record in self._records():
            if isinstance(record, records.Message):
                if (name := names.get(record.channel_id)) and (topics is None or name in topics):
                    yield Record(name, record.sequence, record.log_time, record.publish_time, record.data)
            elif isinstance(record, records.Channel):
                names[record.id] = record.topic
            elif isinstance(record, records.Metadata):
                self.metadata[record.name] = record.metadata

    def _records(self) -> Iterator[records.McapRecord]:
        with self.path.open("rb") as file:
            try:
                for record in StreamReader(file, emit_chunks=True, record_size_limit=_LARGEST_RECORD).records:
                    if isinstance(record, records.DataEnd):
                        self.is_whole = True
                        return
                    yield from self._unpacked(record) if isinstance(record, records.Chunk) else [record]
            except _DAMAGE:
                return

    def _unpacked(self, chunk: records.Chunk) -> list[records.McapRecord]:
        try:
            stated = zstandard.frame_content_size(chunk.data) if chunk.compression == "zstd" else 0
            if max(chunk.uncompressed_size, stated) <= _LARGEST_RECORD:
                return breakup_chunk(chunk, validate_crc=True)
        except _DAMAGE:
            pass
        self.damaged_chunks += 1
        return []
