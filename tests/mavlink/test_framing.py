import random

import pytest
from pymavlink.dialects.v20 import common as mavlink

from drivers.mavlink.protocol import Framer
from tests.mavlink.desk import frame, heartbeat, highres_imu


def stamps(packets):
    return [packet.decode().time_usec for packet in packets]


@pytest.mark.parametrize("mavlink_1", [False, True])
def test_frames_survive_any_split(mavlink_1):
    data = b"".join(frame(highres_imu(stamp), 7, 1, mavlink_1) for stamp in (0xFDFD, 0xFEFE, 3))
    framer = Framer()
    packets = [packet for byte in data for packet in framer.feed(bytes([byte]))]
    assert stamps(packets) == [0xFDFD, 0xFEFE, 3]
    assert {packet.sender for packet in packets} == {(7, 1)}


@pytest.mark.parametrize("false_start", [b"\xfd", b"\xfe", b"\xfe\xff\0\1\1\0", b"\xfd\xff\0\0\0\1\1\x69\0\0"])
def test_a_false_start_does_not_delay_the_next_frame(false_start):
    framer = Framer()
    assert framer.feed(false_start) == []
    assert [packet.message_id for packet in framer.feed(heartbeat())] == [0]


def test_garbage_and_cut_frames_cost_no_whole_frame():
    rng, framer, packets = random.Random(1), Framer(), []
    for stamp in range(500):
        junk = rng.choice([rng.randbytes(rng.randrange(300)), b"\xfd" * 40, frame(highres_imu(9999))[:30]])
        data = junk + frame(highres_imu(stamp))
        cut = rng.randrange(len(data))
        packets += framer.feed(data[:cut]) + framer.feed(data[cut:])
    assert stamps(packets) == list(range(500))


def test_a_flipped_bit_drops_only_its_frame():
    damaged = bytearray(frame(highres_imu(1)))
    damaged[20] ^= 4
    assert stamps(Framer().feed(bytes(damaged) + frame(highres_imu(2)))) == [2]


def test_signed_frames_are_read():
    signer = mavlink.MAVLink(None, 1, 1)
    signer.signing.secret_key, signer.signing.sign_outgoing = bytes(32), True
    assert stamps(Framer().feed(highres_imu(5).pack(signer) + frame(highres_imu(6)))) == [5, 6]
