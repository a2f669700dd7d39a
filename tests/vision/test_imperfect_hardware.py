"""The real clips with the faults of cheap hardware: each is corrected or silences the poses, and is named."""

from itertools import islice

import pytest

import companion
from companion.report.measures import compare, trajectory_of
from tools.bench.altered import ALTER, run_altered
from tools.bench.data import MONO_CLIP, STEREO_CLIP, real, shared_folder

pytestmark = pytest.mark.skipif(not ALTER.is_file(), reason="needs the real recordings and alter.py in ../shared")


@pytest.mark.parametrize(
    ("fault", "codes"),
    [
        ("", set()),
        ("focal=5", {"lens"}),
        ("no_distortion", {"lens"}),
        ("imu_rotation=10", {"camera_rotation"}),
        ("right_late=1", {"stereo_sync"}),
        ("imu_filter=80,10", {"imu_lag"}),
        ("stereo_rotation=1,x", {"stereo_extrinsics"}),
    ],
)
def test_a_stereo_camera_corrects_the_fault_and_names_it(fault, codes):
    run = run_altered(STEREO_CLIP, fault, duration_s=7)
    assert run.codes == codes
    assert run.worst_m < (0.05 if "lens" in codes else 0.1) and run.coverage > 0.8 and not run.restarts


@pytest.mark.parametrize(
    ("fault", "seed", "code", "coverage"),
    [
        ("focal=-5", 0, "lens", 0.6),
        ("jitter=5", 0, "stamp_jitter", 0.6),
        ("jitter=15", 2, "stamp_jitter", 0.5),
        ("imu_rate=100", 0, "vibration", 0.4),
        ("imu_rate=50,2", 0, "vibration", 0.0),
        ("vibration=3,3", 0, "vibration", 0.0),
    ],
)
def test_one_camera_sends_no_wrong_pose_and_names_the_fault(fault, seed, code, coverage):
    run = run_altered(MONO_CLIP, fault, seed, duration_s=9)
    assert code in run.codes
    assert run.worst_m < 0.5 and run.coverage >= coverage and run.restarts <= (code == "vibration")


def test_a_cut_of_the_link_costs_no_lasting_error():
    with companion.open_recording(shared_folder(MONO_CLIP), drop=["imu0:7..10"]) as recording:
        estimator = companion.Estimator(recording.config)
        poses = list(filter(None, map(estimator.step, islice(recording, 2200))))
    estimate, clip = trajectory_of(poses), real(MONO_CLIP)
    assert (estimate.times_ns[-1] - clip.start_ns) / 1e9 > 12 and not estimator.restarts_ns
    assert compare(estimate, clip.truth()).errors_m.max() < 0.5


@pytest.mark.parametrize("angle_deg", [30, 90])
def test_a_mounting_too_wrong_to_correct_silences_the_poses(angle_deg):
    run = run_altered(STEREO_CLIP, f"imu_rotation={angle_deg}", duration_s=5)
    assert "camera_rotation" in run.codes and run.coverage < 0.6 and run.worst_m < 0.25


@pytest.mark.parametrize(
    ("fault", "seed", "code"),
    [
        ("legs=40", 2, "obstruction"),
        ("dark=0.05", 0, "poor_view"),
        ("stereo_rotation=2,xyz", 2, "stereo_extrinsics"),
        ("vibration=1.5,1.5", 0, "vibration"),
    ],
)
def test_a_young_start_survives_a_severe_fault(fault, seed, code):
    run = run_altered(STEREO_CLIP, fault, seed, duration_s=5)
    assert run.codes == {code} and run.worst_m < 0.05 and run.coverage > 0.7 and not run.restarts
