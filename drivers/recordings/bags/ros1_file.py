"""A ROS 1 .bag, of format 2.0."""

import io
from collections.abc import Iterator
from typing import IO

from drivers.errors import InputError
from drivers.recordings.bags.storage import Channel, Message, RecordFile, take, take_counted, take_number

_MESSAGE, _BAG_HEADER, _CHUNK, _CONNECTION = 2, 3, 5, 7


class Ros1File(RecordFile):
    MARK = b"#ROSBAG V2.0\n"
    _index_at = 0  # until the recorder closes the bag

    def _record(self, file: IO[bytes], is_inner: bool) -> Iterator[Message]:
        if not is_inner and file.tell() == self._index_at:
            self._is_closed = True
            return
        header = _fields(take_counted(file))
        kind, size = _number(header["op"]), take_number(file, 4)
        data = take(file, size, may_be_cut=kind == _CHUNK)
        if kind == _CHUNK and not is_inner:
            # A recorder that was killed leaves its last chunk's size at 0. Those messages then follow as records.
            yield from self._chunk(data, header["compression"].decode(), _number(header["size"]))
        elif kind == _CONNECTION:
            channel = Channel.of(header["topic"].decode(), _fields(data)["type"].decode(), is_ros1=True)
            self._channels[_number(header["conn"])] = channel
        elif kind == _MESSAGE:
            if known := self._channels.get(_number(header["conn"])):
                yield Message(known, data)
            self.is_damaged |= not known
        elif kind == _BAG_HEADER:
            if header.get("encryptor", b"rosbag/NoEncryptor") != b"rosbag/NoEncryptor":
                raise InputError(f"{self.path}: the bag is encrypted. Run `rosbag decrypt` on it.")
            self._index_at = _number(header["index_pos"])


def _fields(data: bytes) -> dict[str, bytes]:
    file, fields = io.BytesIO(data), {}
    while file.tell() < len(data):
        name, value = take_counted(file).split(b"=", 1)
        fields[name.decode()] = value
    return fields


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")
