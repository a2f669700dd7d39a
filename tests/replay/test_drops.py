import math

import pytest

from companion.replay.drops import Drop, parse_drop, withhold
from drivers.errors import InputError
from drivers.samples import NS_PER_S, BaroSample, ExternalPose, Frame, LandedSample, LandedState, OriginSample


@pytest.mark.parametrize(
    ("text", "drop"),
    [
        ("gps0", Drop("gps")),
        ("ATT0:1.5..3", Drop("attitude", 1.5, 3)),
        ("camera:2..", Drop("camera", 2, math.inf)),
        ("odom0", Drop("odometry")),
        ("imu:..4", Drop("imu", 0, 4)),
    ],
)
def test_forms(text, drop):
    assert parse_drop(text) == drop


@pytest.mark.parametrize(
    "text", ["lidar", "gps:", "gps:5", "gps:5..2", "gps:1-2", "gps:1s..2s", "gps:0...5", "gps:nan.."]
)
def test_mistakes(text):
    with pytest.raises(InputError, match=f"--drop {text}"):
        parse_drop(text)


def test_only_the_named_sensor_goes_and_only_for_its_period():
    times_ns = [(100 + second) * NS_PER_S for second in range(5)]
    samples = [Frame(time_ns, ("left", "right")) for time_ns in times_ns] + [BaroSample(t, 1e5, 20) for t in times_ns]
    drops = [parse_drop(text) for text in ("cam1:1..2", "cam0:2..3", "camera:4..", "baro:..3")]
    kept = withhold(samples, drops, times_ns[0], ["cam0", "cam1"])
    assert [(sample.time_ns // NS_PER_S - 100, getattr(sample, "images", "baro")) for sample in kept] == [
        (0, ("left", "right")),
        (1, ("left",)),
        (3, ("left", "right")),
        (3, "baro"),
        (4, "baro"),
    ]


def test_odometry_and_the_landed_state_can_go():
    samples = [ExternalPose(0, 0, None, None), LandedSample(0, LandedState.IN_AIR), OriginSample(0, 47, 8, 400)]
    assert list(withhold(samples, [parse_drop("odometry")], 0, [])) == samples[1:]
    assert list(withhold(samples, [parse_drop("landed")], 0, [])) == samples[::2]
