"""What the cameras show at one moment, and how that travels to `companion view`.

On the socket, a snapshot is one line of JSON and then the bytes of its arrays. The sender thus compresses and draws
nothing, and the reader, which may have more rights than the daemon, unpickles nothing.
"""

import json
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from companion.service.local_sockets import NO_SERVER, AnsweringServer, connect
from companion.vision.tracks import Indices
from drivers.samples import Array, Image

_PAUSE_S = 0.05  # after each answer, which bounds the cost however many ask


def _no_pixels() -> Array:
    return np.empty((0, 2))


@dataclass(frozen=True, slots=True, eq=False)
class CameraSnapshot:
    """One image, and what was found in it. Every place is in its pixels."""

    image: Image
    mask: Image | None = None
    ids: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # (N,), of the tracked features
    pixels: Array = field(default_factory=_no_pixels)  # (N, 2)
    left_pixels: Array = field(default_factory=_no_pixels)  # in the right image: where the left one has the same N
    markers: list[tuple[int, Array]] = field(default_factory=list)  # the printed id, and the (4, 2) corners
    board_corners: Array = field(default_factory=_no_pixels)
    coverage: NDArray[Any] | None = None  # a grid over the image: how often the board was seen in each cell


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    taken_s: float  # on the monotonic clock, which all processes share
    cameras: list[CameraSnapshot]
    advice: str | None = None  # set during a calibration


class SnapshotServer(AnsweringServer):
    """`latest` is called on the server's thread, so a reader that stalls holds up nobody else in this process."""

    def __init__(self, path: Path, latest: Callable[[], Snapshot | None]) -> None:
        super().__init__(path, "`companion view`", self._send)
        self._latest = latest

    def _send(self, client: socket.socket) -> None:
        arrays: list[NDArray[Any]] = []

        def plain(value: Any) -> dict[str, Any]:
            if not isinstance(value, np.ndarray):
                return {name: getattr(value, name) for name in value.__slots__}
            arrays.append(np.ascontiguousarray(value))
            return {"dtype": value.dtype.str, "shape": value.shape}

        client.sendall(json.dumps(self._latest(), default=plain).encode() + b"\n")
        for array in arrays:
            client.sendall(array.reshape(-1).data)
        client.close()
        time.sleep(_PAUSE_S)


def read_snapshot(path: Path) -> Snapshot | None:
    """None if nobody is there, or has no image. Raises TimeoutError if somebody is there and does not answer."""
    try:
        with connect(path) as client, client.makefile("rb") as answer:
            if not (line := answer.readline()).endswith(b"\n"):
                return None
            plain = json.loads(line, object_hook=partial(_with_array, answer))
    except (*NO_SERVER, EOFError):
        return None
    return Snapshot(**plain | {"cameras": [CameraSnapshot(**each) for each in plain["cameras"]]}) if plain else None


def _with_array(answer: BinaryIO, plain: dict[str, Any]) -> object:
    if "dtype" not in plain:
        return plain
    size = np.dtype(plain["dtype"]).itemsize * int(np.prod(plain["shape"]))
    if len(data := answer.read(size)) < size:
        raise EOFError
    return np.frombuffer(data, plain["dtype"]).reshape(plain["shape"])
