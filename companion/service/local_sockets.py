"""The Unix sockets in the log directory, and their clients. The daemon reads nothing from any of them.

`.status` answers each connection with the health record, as one line of JSON.
`.poses` sends each reader one JSON packet for every pose that goes to the autopilot.
`.keyframes` answers each connection with where the map's keyframes are, likewise as JSON.
`.camera` and `.board` answer each connection with a snapshot, from the vision process and from `calibrate`.
"""

import json
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from companion.config.loading import load_config
from companion.config.places import log_directory, or_the_services
from companion.config.schema import Config
from companion.service.background import Background
from drivers.errors import InputError
from drivers.flightlog.layouts import as_json
from drivers.map_records import MapState
from drivers.samples import NS_PER_S, Pose

_LOG = logging.getLogger(__name__)
_STATUS, _POSES, _KEYFRAMES = ".status", ".poses", ".keyframes"
CAMERA, BOARD = ".camera", ".board"
_KIND_OF = {
    **dict.fromkeys((_STATUS, _KEYFRAMES, CAMERA, BOARD), socket.SOCK_STREAM),
    _POSES: socket.SOCK_SEQPACKET,  # a packet is sent whole or not at all
}
_WAIT_S = 2.0
_CLOSING_S = 0.5
_MOST_READERS = 64  # each costs the flight loop one system call per pose
_QUEUE_BYTES = 1 << 17  # Linux doubles it, so each reader's queue holds about a hundred poses
_LONGEST_QUEUED_NS = NS_PER_S  # a reader skips older poses, so that a slow one does not fall ever further behind
_PACKET_BYTES = 8192
_ARRAYS = "position", "quaternion_xyzw", "velocity", "covariance"
NO_SERVER = FileNotFoundError, NotADirectoryError, ConnectionError


class AnsweringServer:
    """Answers each connection and closes it, on a thread that sleeps in between. `user` is what it serves."""

    def __init__(self, path: Path, user: str, answer: Callable[[socket.socket], None]) -> None:
        self._path, self._user, self._answer = path, user, answer
        self._socket = socket.socket(socket.AF_UNIX, _KIND_OF[path.name])
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._is_closing = False

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._is_closing = True  # for a thread that does not listen yet, which the shutdown would miss
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive():
            self._thread.join(_CLOSING_S)
        self._socket.close()

    def _serve(self) -> None:
        if not _listen(self._socket, self._path, self._user):
            return
        with suppress(OSError):  # which `close` brings about
            while not self._is_closing:
                with self._socket.accept()[0] as client, suppress(OSError):
                    client.settimeout(_WAIT_S)
                    self._answer(client)
        with suppress(OSError):
            self._path.unlink()


class StatusServer:
    """It has a thread of its own, so that it answers even when the flight loop is stuck."""

    def __init__(self, directory: Path) -> None:
        self._latest: tuple[float, dict[str, Any]] | None = None
        self._server = AnsweringServer(directory / _STATUS, "`companion status`", self._answer)

    def offer(self, health: dict[str, Any]) -> None:
        is_first, self._latest = self._latest is None, (time.monotonic(), health)
        if is_first:
            self._server.start()

    def close(self) -> None:
        self._server.close()

    def _answer(self, client: socket.socket) -> None:
        assert self._latest
        offered_s, health = self._latest
        client.sendall(as_json({**health, "age_s": time.monotonic() - offered_s}) + b"\n")


class KeyframeServer(AnsweringServer):
    """They are too many for the health record, which is logged."""

    def __init__(self, directory: Path, latest: Callable[[], MapState]) -> None:
        super().__init__(directory / _KEYFRAMES, "The map in `companion view`", self._send)
        self._latest = latest
        self.start()

    def _send(self, client: socket.socket) -> None:
        state = self._latest()
        positions = [] if state.positions is None else state.positions.round(2).tolist()
        given, own = positions[: state.given_positions], positions[state.given_positions :]
        matched = None if state.matched is None else state.matched.round(2).tolist()
        client.sendall(as_json({"given": given, "own": own, "matched": matched}) + b"\n")


class PoseServer:
    """The flight loop calls it, and it never waits: a reader whose queue in the kernel is full misses poses."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / _POSES
        self._socket = socket.socket(socket.AF_UNIX, _KIND_OF[_POSES])
        self._socket.setblocking(False)
        self._readers: list[socket.socket] = []
        self._is_listening = False
        self._background = Background(most_waiting=2)  # the socket's file is on a disk, which may stall
        self._background.submit(self._open)

    def has_readers(self) -> bool:
        self.admit_waiting()
        return bool(self._readers)

    def admit_waiting(self) -> None:
        with suppress(OSError):  # raised once nobody is waiting
            for _ in range(_MOST_READERS if self._is_listening else 0):
                self._admit(self._socket.accept()[0])

    def send(self, pose: Pose) -> None:
        arrays = {name: getattr(pose, name).tolist() for name in _ARRAYS}
        stamps = {"time_ns": pose.time_ns, "sent_ns": time.monotonic_ns()}
        packet = as_json({**stamps, **arrays, "reset_counter": pose.reset_counter})
        for reader in self._readers.copy():
            try:
                reader.send(packet, socket.MSG_NOSIGNAL)
            except BlockingIOError:
                continue
            except OSError:
                self._drop(reader)

    def close(self) -> None:
        self._background.submit(self._remove_file)
        self._background.finish(_CLOSING_S)
        for each in self._socket, *self._readers:
            each.close()

    def _open(self) -> None:
        self._is_listening = _listen(self._socket, self._path, "`companion.subscribe()`")

    def _remove_file(self) -> None:
        if self._is_listening:  # otherwise it may be another daemon's
            self._path.unlink()

    def _admit(self, reader: socket.socket) -> None:
        reader.setblocking(False)
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _QUEUE_BYTES)
        if len(self._readers) == _MOST_READERS:
            # While no poses are sent, nothing else shows that a reader has left.
            for gone in [each for each in self._readers if _has_left(each)]:
                self._drop(gone)
        if len(self._readers) < _MOST_READERS:
            self._readers.append(reader)
            return
        with reader, suppress(OSError):
            refusal = f"The daemon already has {_MOST_READERS} readers of its poses. Close one."
            reader.send(as_json({"error": refusal}), socket.MSG_NOSIGNAL)

    def _drop(self, reader: socket.socket) -> None:
        self._readers.remove(reader)
        reader.close()


def subscribe(config: Config | None = None) -> Generator[Pose, None, None]:
    """The poses that the running daemon sends to the autopilot, from now until the daemon stops.

    The daemon is found by the config's `log.directory`. Without a config, that of the installed service is used, or
    else the defaults. Raises InputError if no daemon is there.
    """
    if not isinstance(config, Config | None):
        raise InputError(f"subscribe() takes a Config, not a {type(config).__name__}. Use companion.load_config(FILE).")
    directory = log_directory((config or load_config(or_the_services(None))).log)
    try:
        return _poses_from(connect(directory / _POSES))
    except OSError as error:
        raise InputError(why_unreachable(directory, error)) from None


def read_status(directory: Path) -> dict[str, Any] | None:
    """None if no daemon is there. Raises TimeoutError if one is there and does not answer."""
    return _read_answer(directory / _STATUS)


def read_keyframes(directory: Path) -> dict[str, Any] | None:
    """As `read_status`, and None too if the daemon keeps no map."""
    return _read_answer(directory / _KEYFRAMES)


def _read_answer(path: Path) -> dict[str, Any] | None:
    try:
        with connect(path) as client, client.makefile("rb") as answer:
            line = answer.readline()
    except NO_SERVER:
        return None
    return dict(json.loads(line)) if line.endswith(b"\n") else None


def why_unreachable(directory: Path, error: OSError | None = None) -> str:
    if error is None or isinstance(error, NO_SERVER):
        return f"No daemon is running with log.directory {directory}. Start one, or give the config that it runs with."
    if isinstance(error, PermissionError):
        return f"No access to {directory}. Join the group companion, or use sudo."
    if isinstance(error, TimeoutError | BlockingIOError):
        return "The daemon does not answer."
    return f"{directory}: cannot reach the daemon: {error.strerror or error}."


def _poses_from(client: socket.socket) -> Generator[Pose, None, None]:
    with client, suppress(ConnectionError):
        client.settimeout(None)  # the daemon may withhold poses for any length of time
        while packet := client.recv(_PACKET_BYTES):
            plain = json.loads(packet)
            if "error" in plain:
                raise InputError(plain["error"])
            if time.monotonic_ns() - plain["sent_ns"] <= _LONGEST_QUEUED_NS:
                arrays = {name: np.array(plain[name], float) for name in _ARRAYS}
                yield Pose(plain["time_ns"], **arrays, reset_counter=plain["reset_counter"])


def _has_left(reader: socket.socket) -> bool:
    try:
        return not reader.recv(1)
    except OSError as error:
        return not isinstance(error, BlockingIOError)


def _listen(server: socket.socket, path: Path, user: str) -> bool:
    """Replaces the file that a killed daemon left. On failure it warns that `user` will not work."""
    try:
        with suppress(*NO_SERVER), connect(path):
            raise OSError("another daemon has this log.directory")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        with _short_address(path) as address:
            server.bind(address)
        path.chmod(0o660)  # connecting needs write permission, which the daemon's group gets
        server.listen(2 * _MOST_READERS)
    except OSError as error:
        _LOG.warning("%s will not work: %s: %s", user, path, error.strerror or error)
        return False
    return True


def connect(path: Path) -> socket.socket:
    client = socket.socket(socket.AF_UNIX, _KIND_OF[path.name])
    try:
        client.settimeout(_WAIT_S)
        with _short_address(path) as address:
            client.connect(address)
    except OSError:
        client.close()
        raise
    return client


@contextmanager
def _short_address(path: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, and a directory's may be longer."""
    descriptor = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{path.name}"
    finally:
        os.close(descriptor)
