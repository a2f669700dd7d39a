"""MAVLink 2 signatures: ours are added, and the autopilot's are checked."""

import hashlib
import hmac
import re
from pathlib import Path

from drivers.errors import InputError
from drivers.mavlink.dialect import Message, mavlink
from drivers.mavlink.framing import Packet

_NS_PER_TICK = 10_000
_NEW_STREAM_WITHIN_TICKS = 6_000_000  # a minute, as the protocol has it
_LINK_ID = 1
_FORGOTTEN_AFTER_NS = 5_000_000_000


def read_key(path: Path) -> bytes:
    """64 hexadecimal digits, or a passphrase, which is hashed as ground stations do it."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"link.signing_key_file: {path}: {error.strerror}. Check the path and its owner.") from None
    except UnicodeDecodeError:
        text = ""
    if len(text.splitlines()) != 1:
        raise InputError(f"link.signing_key_file: {path} must hold one line: a passphrase, or 64 hexadecimal digits.")
    return bytes.fromhex(text) if re.fullmatch(r"[0-9a-fA-F]{64}", text) else hashlib.sha256(text.encode()).digest()


class Signing:
    """Its time is the autopilot's, carried on by the monotonic clock: the board may have no battery clock."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._last_ticks: dict[tuple[int, int, int], int] = {}
        self._ticks, self._ticked_ns = 0, 0

    def fault_in(self, packet: Packet, now_ns: int) -> str | None:
        data = packet.data
        if data[0] != mavlink.PROTOCOL_MARKER_V2 or not data[2] & mavlink.MAVLINK_IFLAG_SIGNED:
            return "unsigned"
        if not hmac.compare_digest(hashlib.sha256(self._key + data[:-6]).digest()[:6], data[-6:]):
            return "signed with another key"
        if now_ns - self._ticked_ns > _FORGOTTEN_AFTER_NS:  # PX4 may boot with the time at which it got its key
            self._last_ticks, self._ticks = {}, 0
        stream, ticks = (*packet.sender, data[-13]), int.from_bytes(data[-12:-6], "little")
        if ticks <= self._last_ticks.get(stream, self._ticks - _NEW_STREAM_WITHIN_TICKS):
            return "replayed"
        self._last_ticks[stream] = ticks
        self._ticks, self._ticked_ns = max(self._ticks, ticks), now_ns
        return None

    def prepare(self, encoder: Message, now_ns: int) -> None:
        """Before each message that the encoder packs."""
        elapsed = (now_ns - self._ticked_ns) // _NS_PER_TICK if self._ticked_ns else 0
        signing = encoder.signing
        signing.secret_key, signing.link_id, signing.sign_outgoing = self._key, _LINK_ID, True
        signing.timestamp = max(signing.timestamp, self._ticks + elapsed + 1)
