"""PX4 takes a moving estimate of the biases off its samples. This shows what the default walks gain, and cost."""

from dataclasses import replace

import numpy as np

from companion.report.measures import ate
from companion.sim.scenario import CameraSettings, GpsSettings, ImuSettings, load_scenario
from drivers.samples import ImuNoise
from tools.bench.benchmark import ATE, RESTARTS, Benchmark, Group, Measure, Values, seeded
from tools.bench.runs import flight_with, fly


def _measure(stereo: bool, correction: float, has_default_walks: bool, seed: int) -> Values:
    changes = {"gps": GpsSettings(rate_hz=0), "imu": ImuSettings(bias_correction=correction)}
    scenario = load_scenario("demo").model_copy(update={**changes, "camera": CameraSettings(stereo=stereo)})
    flight = flight_with("vio", scenario, seed)
    if has_default_walks:
        flight.calibration = replace(flight.calibration, imu_noise=ImuNoise())
    run = fly("vio", flight)
    truths = flight.poses(run.times_s).rotation
    # On the IMU's axes, which leaves out the compass's error.
    ours = np.array([pose.velocity @ pose.ned_from_imu for pose in run.poses])
    errors = ours - np.einsum("ni,nij->nj", flight.aircraft.velocity(run.times_s), truths)
    return {
        "ate_m": ate(run.trajectory, flight.truth()) or np.inf,
        "speed_m_s": np.sqrt((errors**2).sum(1).mean()),
        "restarts": len(run.estimator.restarts_ns),
    }


BENCHMARK = Benchmark(
    "moving-bias",
    "The bias that PX4 takes off its IMU, on simulated tracks with no GPS",
    [
        Group(
            f"{'Stereo' if stereo else 'One camera'}, {'moving' if correction else 'quiet'} bias, "
            f"{'default' if has_default_walks else 'calibrated'} walks",
            "simulated",
            seeded(_measure, 3, stereo, correction, has_default_walks),
            (ATE, Measure("RMS velocity error", "speed_m_s", "m/s"), RESTARTS),
        )
        for stereo in (True, False)
        for correction in (1.0, 0.0)
        for has_default_walks in (True, False)
    ],
)
