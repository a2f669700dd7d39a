"""A ROS 2 .db3 file. Each message is a block."""

import sqlite3
import weakref
from collections.abc import Iterator
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.bags.storage import MAX_BLOCK_BYTES, Channel, Message, Storage

_SELECT = "SELECT id, topic_id, data FROM messages"
_DAMAGE = sqlite3.Error, UnicodeDecodeError


class SqliteFile(Storage):
    MARK = b"SQLite format 3\0"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # Nothing is written beside the bag, unless a killed recorder left its last messages in a journal.
        mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
        try:
            self._database = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True, check_same_thread=False)
            weakref.finalize(self, self._database.close)
            self._database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_BLOCK_BYTES)
            self._database.execute("PRAGMA writable_schema = ON")  # without which a cut file does not open
            topics = self._database.execute("SELECT id, name, type FROM topics WHERE serialization_format = 'cdr'")
            self._channels = {number: Channel.of(str(name), str(kind), False) for number, name, kind in topics}
        except _DAMAGE as error:
            raise InputError(
                f"{path}: not a readable ROS 2 bag ({error}). Copy it again, or mend it with sqlite3's .recover."
            ) from None

    def blocks(self) -> Iterator[tuple[int, list[Message]]]:
        """SQLite fills a cut page with zeros, so a message counts as whole only once the next one is seen to be."""
        held: list[tuple[int, list[Message]]] = []
        try:
            for key, topic, data in self._database.execute(f"{_SELECT} ORDER BY id"):
                if not isinstance(data, bytes) or not isinstance(key, int):
                    raise sqlite3.DatabaseError("not a message")
                yield from held
                held = [(key, [Message(self._channels[topic], data)])] if topic in self._channels else []
        except _DAMAGE:
            self.is_damaged = True
        else:
            yield from held

    def block(self, key: int) -> list[Message]:
        try:
            rows = self._database.execute(f"{_SELECT} WHERE id = ?", (key,))
            return [Message(self._channels[topic], data) for _, topic, data in rows]
        except (*_DAMAGE, KeyError):
            return []
