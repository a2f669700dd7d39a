"""Small, quick scenarios."""

import numpy as np

from companion.sim.flight import Flight
from companion.sim.scenario import ImuSettings, load_scenario

TINY_CAMERA = {"width": 128, "height": 80, "rate_hz": 10}
PERFECT_IMU = {name: 0 for name in ImuSettings.model_fields if name != "rate_hz"}


def fly(name="demo", seed=1, **changes):
    return Flight(load_scenario(name).model_copy(update={"camera": TINY_CAMERA, **changes}), seed)


def samples_of(flight, kind):
    return [sample for sample in flight.autopilot_samples() if isinstance(sample, kind)]


def seconds(flight, samples):
    return np.array([sample.time_ns - flight.start_ns for sample in samples]) / 1e9


def readings(imu):
    return np.array([[*sample.gyro, *sample.accel] for sample in imu])
