"""Samples that a user makes, with a config from `load_config`."""

import dataclasses
import math
from itertools import islice

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import companion
from companion import AttitudeSample, BaroSample, Frame, GpsSample, ImuSample, LandedSample
from tests.replay.still import write_still

GREY = np.zeros((240, 320), np.uint8)


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return write_still(tmp_path_factory.mktemp("still"))


@pytest.fixture(scope="module")
def config(still):
    return companion.load_config(overrides={"calibration": still})


def rows_of(estimator, samples):
    """It spoils each pose's arrays once it has read them, which must not reach the estimator."""
    rows = []
    for sample in samples:
        for pose in estimator.push(sample):
            rows.append(np.concatenate([np.ravel(each) for each in dataclasses.astuple(pose)]))
            for array in pose.position, pose.velocity, pose.covariance:
                array[:] = math.nan
    return np.array(rows)


def test_lists_colour_and_reused_buffers_give_the_recordings_poses(still, config):
    with companion.open_recording(still) as recording:
        samples = list(islice(recording, 400))
    expected = rows_of(companion.Estimator(recording.config), samples)

    def as_a_user_has_them():
        gyro, right = np.zeros(3), GREY.copy()
        for each in samples:
            if isinstance(each, ImuSample):
                gyro[:] = each.gyro
                yield ImuSample(np.int64(each.time_ns), gyro, each.accel.tolist())
            else:
                right[:] = each.images[1]
                yield Frame(each.time_ns, [cv2.cvtColor(each.images[0], cv2.COLOR_GRAY2BGR), right])
            gyro[:], right[:] = math.nan, 0

    assert len(expected) > 10 and np.isfinite(expected).all()
    assert_array_equal(rows_of(companion.Estimator(config), as_a_user_has_them()), expected)


def test_without_a_camera_it_navigates_by_gps_and_says_what_it_waits_for():
    estimator, poses = companion.Estimator(companion.load_config()), []
    assert estimator.waiting_for == "no IMU"
    for step in range(400):
        time_ns = 10**9 + step * 10**7
        poses += estimator.push(ImuSample(time_ns, (0, 0, 0), (0, 0, math.nan if step == 300 else -9.81)))
        if step % 10 == 0:
            estimator.push(AttitudeSample(time_ns, [[0, -1, 0], [1, 0, 0], [0, 0, 1]]))
            estimator.push(GpsSample(time_ns, 47, 8, 400, [0, 0, 0], 0.5, 5, 3, 12))
            estimator.push(BaroSample(time_ns, 96600, 20))
            estimator.push(LandedSample(time_ns, 2))
    pose = poses[-1]
    assert not estimator.waiting_for and pose.time_ns > time_ns - 10**8 and np.abs(pose.position).max() < 0.5
    assert pose.quaternion_xyzw == pytest.approx([0, 0, 0.5**0.5, 0.5**0.5], abs=0.01)
    north, _, down, roll, _, yaw = np.sqrt(pose.covariance.diagonal())
    assert pose.covariance.shape == (6, 6) and roll < yaw and roll < north < down
    with pytest.raises(companion.InputError, match=r"no camera.*`calibration`"):
        estimator.push(Frame(time_ns, (GREY,)))


@pytest.mark.parametrize("images", [GREY, GREY[..., None], (GREY.tolist(),), np.zeros((240, 320, 4), np.uint8)])
def test_one_image_may_come_in_many_forms(config, images):
    assert companion.Estimator(config).push(Frame(1, images)) == []


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        ((1, [0, 0, 0], [0, 0, 0]), "was given a tuple.*ImuSample, Frame"),
        (ImuSample(1.5, [0, 0, 0], [0, 0, 0]), "ImuSample.time_ns: expected integer nanoseconds"),
        (ImuSample(10**27, [0, 0, 0], [0, 0, 0]), "time_ns: .* does not fit"),
        (ImuSample(1, [0, 0], [0, 0, 0]), r"ImuSample.gyro: expected 3 numbers, not the shape \(2,\)"),
        (ImuSample(1, [0, 0, 0], None), "ImuSample.accel: expected 3 numbers, not None"),
        (AttitudeSample(1, [0, 0, 0, 1]), "ned_from_imu: expected a 3x3 rotation matrix"),
        (BaroSample(1, "96600", 20), "pressure_pa: expected a number"),
        (LandedSample(1, "flying"), "state: expected a LandedState"),
        (Frame(1, ()), "one or two images"),
        (Frame(1, (GREY, None)), "8-bit image.*not None"),
        (Frame(1, (GREY / 255,)), "8-bit image.*float64"),
        (Frame(1, (GREY.ravel(),)), "grey, BGR or BGRA"),
        (Frame(1, (GREY, GREY[:120])), "image 1 is 320x120, but its calibration is for 320x240"),
    ],
)
def test_a_malformed_sample_is_refused_with_its_cause(config, sample, words):
    with pytest.raises(companion.InputError, match=words):
        companion.Estimator(config).push(sample)


def test_blas_has_one_thread_during_a_push_and_the_programs_own_number_after_it(config):
    def sizes():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class Sample(ImuSample):
        def __getattribute__(self, name):
            during.update(sizes())
            return super().__getattribute__(name)

    during, estimator = set(), companion.Estimator(config)
    with threadpool_limits(2, "blas"):
        before = sizes()
        estimator.push(Sample(1, [0, 0, 0], [0, 0, -9.8]))
        assert during == {1} and sizes() == before and 2 in before
