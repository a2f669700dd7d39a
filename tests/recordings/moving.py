"""A few seconds of an exactly known motion, as rows for the readers' tests."""

import numpy as np
import pymap3d

from tests.vision.world import Motion
from tests.vision.world import seconds as in_seconds

START_NS = 1_700_000_000_000_000_000
MOTION = Motion(cruise=4, heading=0.3)
SECONDS = 12


def stamps(rate_hz, seconds=SECONDS):
    return [(START_NS + index * 10**9 // rate_hz, index / rate_hz) for index in range(seconds * rate_hz)]


def imu_rows(motion=MOTION, seconds=SECONDS):
    samples = list(motion.imu(seconds, seed=1))
    return [(START_NS + round(10**9 * in_seconds(each.time_ns)), [*each.gyro, *each.accel]) for each in samples[::2]]


def pose_rows(rate_hz=10):
    """With w first."""
    return [(t, [*MOTION.position(s), *MOTION.attitude(s).as_quat(scalar_first=True)]) for t, s in stamps(rate_hz)]


def gps_rows():
    return [
        (t, [*pymap3d.ned2geodetic(*MOTION.position(s), 47, 8, 500), *velocity(s), 1, 2, 3, 9]) for t, s in stamps(5)
    ]


def velocity(time_s):
    return (MOTION.position(time_s + 0.001) - MOTION.position(time_s - 0.001)) / 0.002


def values(rows):
    return np.array([numbers for _, numbers in rows])


def changed(rows, change):
    return [(t, list(change(np.array(numbers)))) for t, numbers in rows]


def in_unit(time_ns, digits):
    """Exactly, in the unit that is 10**digits nanoseconds."""
    return f"{time_ns // 10**digits}.{time_ns % 10**digits:0{digits}d}" if digits else str(time_ns)


def table(path, rows, header="", digits=0, separator=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (separator.join([in_unit(t, digits), *map(str, numbers)]) for t, numbers in rows)
    path.write_text("\n".join([*[header] * bool(header), *lines, ""]))
    return path


def folder_of(path, **sensors):
    for name, rows in sensors.items():
        table(path / "mav0" / name / "data.csv", rows)
    return path


IMU = imu_rows()
