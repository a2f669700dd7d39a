"""The names and signatures that later releases must keep. Add to them here, and never take one away."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import companion

FIELDS = {
    "Pose": "time_ns position quaternion_xyzw velocity covariance reset_counter",
    "ImuSample": "time_ns gyro accel",
    "Frame": "time_ns images",
    "GpsSample": "time_ns latitude_deg longitude_deg altitude_m velocity_ned horizontal_accuracy_m vertical_accuracy_m "
    "fix_type satellites",
    "RangeSample": "time_ns distance_m imu_from_sensor",
    "BaroSample": "time_ns pressure_pa temperature_c",
    "AttitudeSample": "time_ns ned_from_imu",
    "LandedSample": "time_ns state",
    "OriginSample": "time_ns latitude_deg longitude_deg altitude_m",
    "ExternalPose": "time_ns epoch position odom_from_sensor",
}
PARAMETERS = {
    "open_recording": "path config overrides topics drop odometry vision",
    "load_config": "files overrides",
    "subscribe": "config",
    "Estimator": "config",
}
OTHERS = "Config InputError LandedState Recording Sample VisionRecord"


def test_the_names():
    assert set(companion.__all__) == set(dir(companion)) == {*FIELDS, *PARAMETERS, *OTHERS.split()}
    assert all(getattr(companion, name) for name in companion.__all__)
    assert not hasattr(companion, "Navigator")


@pytest.mark.parametrize("name", [*FIELDS, *PARAMETERS])
def test_the_arguments_keep_their_order_and_any_others_are_optional(name):
    promised, parameters = (FIELDS | PARAMETERS)[name].split(), inspect.signature(getattr(companion, name)).parameters
    assert list(parameters)[: len(promised)] == promised
    assert all(each.default is not each.empty for each in list(parameters.values())[len(promised) :])
    assert name not in FIELDS or dataclasses.is_dataclass(getattr(companion, name))


def test_importing_it_loads_nothing_heavy():
    code = "import sys, companion; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pydantic", "cv2", "drivers"} & set(loaded)


def test_a_config_comes_from_files_and_overrides_in_the_forms_that_a_program_has(tmp_path):
    (file := tmp_path / "a.yaml").write_text("output: {rate_hz: 12, max_coast_s: 3}\n")
    assert companion.load_config() == companion.Config()
    assert companion.load_config(str(file)) == companion.load_config(file) == companion.load_config([file])
    assert companion.load_config(file, "output.rate_hz=20").output.rate_hz == 20
    overrides = {"output.max_coast_s": None, "gps.fuse": False, "gps.antenna_m": np.ones(3), "log.directory": tmp_path}
    config = companion.load_config(file, overrides)
    assert (config.output.rate_hz, config.output.max_coast_s) == (12, 1)
    assert (config.gps.fuse, config.gps.antenna_m, config.log.directory) == (False, (1, 1, 1), tmp_path)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: companion.load_config("absent.yaml"), "absent.yaml"),
        (lambda: companion.load_config({"gps.fuse": False}), "expected a path, not a dict"),
        (lambda: companion.load_config(overrides={"gps.fus": False}), "Did you mean 'gps.fuse'"),
        (lambda: companion.load_config(overrides=[3]), "overrides: expected a list of texts"),
        (lambda: companion.open_recording("absent.mcap"), "absent.mcap: no such"),
        (lambda: companion.open_recording(None), "path: expected a path"),
        (lambda: companion.open_recording(Path(), vision="both"), "'images', 'logged'"),
        (lambda: companion.Estimator("aircraft.yaml"), "takes a Config, not a str.*load_config"),
        (lambda: companion.Estimator(companion.load_config((), {"odometry.source": "vio"})), "no camera.*calibration"),
        (lambda: companion.subscribe("aircraft.yaml"), "takes a Config, not a str"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(companion.InputError, match=words):
        call()
