"""Against pymavlink's own signing, in the simulated Pixhawk."""

import hashlib

import pytest

from drivers.errors import InputError
from drivers.mavlink.protocol import read_key
from tests.mavlink.desk import Desk, frame, highres_imu

KEY = hashlib.sha256("pässword".encode()).digest()


@pytest.mark.parametrize("text", ["pässword", KEY.hex().upper()])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_is_a_passphrase_or_its_digits(tmp_path, text, encoding):
    (path := tmp_path / "key").write_bytes(f"{text}\r\n".encode(encoding))
    assert read_key(path) == KEY


@pytest.mark.parametrize("data", [b"", b"one\ntwo", b"p\xe4ssword"])
def test_a_doubtful_key_is_refused(tmp_path, data):
    (path := tmp_path / "key").write_bytes(data)
    with pytest.raises(InputError, match="one line"):
        read_key(path)


def test_both_sides_accept_each_other():
    desk = Desk(signing_key=KEY, our_key=KEY)
    assert desk.run(2)
    heard = [each.message for each in desk.pixhawk.received]
    assert desk.pixhawk.round_trips and all(each.get_signed() for each in heard)


@pytest.mark.parametrize(("key", "words"), [(None, "unsigned"), (bytes(31) + b"1", "signed with another key")])
def test_an_autopilot_without_our_key_is_not_heard(key, words):
    desk = Desk(signing_key=key, our_key=KEY)
    assert not desk.run(2)
    assert len(desk.said(words)) == 1


def test_replayed_and_unsigned_messages_are_ignored():
    desk, recorded = Desk(signing_key=KEY, our_key=KEY), []
    desk.mangle = lambda data: recorded.append(data) or data
    desk.run(0.2)
    desk.paused = True
    desk.port.incoming += b"".join(recorded) + frame(highres_imu(desk.pixhawk.boot_ns // 1000 + 4000))
    assert not desk.run(0.1)
    assert desk.said("replayed") and desk.said("unsigned")


def test_an_autopilot_that_boots_with_an_earlier_time_is_heard_again():
    desk = Desk(signing_key=KEY, our_key=KEY)
    desk.run(1)
    desk.pixhawk.reboot(6)
    desk.pixhawk._link.signing.timestamp -= 10**9
    desk.run(6.5)
    assert desk.run(1)
