import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pymavlink.dialects.v20 import common as mavlink

from drivers.mavlink.protocol import Framer
from drivers.samples import AttitudeSample, BaroSample, ExternalPose, ImuSample
from tests.mavlink.desk import Desk, frame, highres_imu, only
from tests.properties.seeded import seeded

NOISE = st.lists(st.sampled_from([0xFD, 0xFE, 0, 105]) | st.integers(0, 255), max_size=12).map(bytes)
READ = (
    "HEARTBEAT HIGHRES_IMU SCALED_IMU RAW_IMU ATTITUDE ATTITUDE_QUATERNION GPS_RAW_INT SCALED_PRESSURE TIMESYNC "
    "EXTENDED_SYS_STATE GPS_GLOBAL_ORIGIN LOCAL_POSITION_NED ODOMETRY VISION_POSITION_ESTIMATE COMMAND_ACK PARAM_VALUE"
)
KINDS = st.sampled_from([getattr(mavlink, f"MAVLink_{name.lower()}_message") for name in READ.split()])
WORDS = st.sampled_from([struct.pack("<f", each) for each in (0, 1, np.nan, np.inf, -3e38)]) | st.binary(
    min_size=4, max_size=4
)


@seeded(60)
@given(gaps=st.lists(NOISE, min_size=1, max_size=6), size=st.integers(1, 200))
def test_every_frame_is_found_whatever_lies_between_and_however_it_arrives(gaps, size):
    frames = [frame(highres_imu(1000 + index)) for index in range(len(gaps))]
    data, framer = b"".join(gap + each for gap, each in zip(gaps, frames, strict=True)), Framer()
    assert [packet.data for at in range(0, len(data), size) for packet in framer.feed(data[at : at + size])] == frames


def framed(kind, component, payload):
    payload = payload[: kind.unpacker.size]
    body = bytes([len(payload), 0, 0, 0, 1, component]) + kind.id.to_bytes(3, "little") + payload
    return b"\xfd" + body + struct.pack("<H", mavlink.x25crc(body + bytes([kind.crc_extra])).crc)


@seeded(60)
@given(
    st.lists(
        st.tuples(KINDS, st.sampled_from([1, 1, 42]), st.lists(WORDS, min_size=1, max_size=16)), min_size=1, max_size=5
    )
)
def test_any_values_under_a_right_checksum_give_only_finite_samples(messages):
    desk = Desk()
    desk.run(0.05)
    for kind, component, words in messages:
        desk.port.incoming += framed(kind, component, b"".join(words))
        desk.run(0.004)
    stamps = [each.time_ns for each in only(ImuSample, desk.samples)]
    assert stamps and stamps == sorted(set(stamps))
    for sample in only(ImuSample | AttitudeSample | BaroSample | ExternalPose, desk.samples):
        fields = set(sample.__slots__) - {"temperature_c", "time_ns"}
        assert all(np.isfinite(getattr(sample, name)).all() for name in fields)
