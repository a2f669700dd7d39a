"""What `vio` calibrates in flight, on simulated tracks whose faults are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from companion.calibration.lens import Lens
from companion.config.schema import Config
from companion.vision.tier import VisionTier
from companion.vision.tracks import Tracks
from companion.vision.vio import tuning
from companion.vision.vio.health import FeatureCounts, Proof
from companion.vision.vio.initialiser import InitialState
from drivers.samples import Frame
from tests.vision.world import FOCAL, START_NS, Motion, PointTracker, errors, fly, poses_of, rig, seconds


def flown(tracker, calibration, settings=None, duration_s=8):
    tier = VisionTier(calibration, Config.model_validate(settings or {}), tracker=tracker)
    poses = poses_of(fly(tracker, tracker.motion.imu(duration_s, seed=1), tier=tier))
    return tier, np.linalg.norm(errors(tracker.motion, poses)[:, 6:], axis=1).max()


class Misstated(PointTracker):
    """Normalises its pixels by the stated lens."""

    stated = replace(rig().cameras[0], intrinsics=(420, 420, 325, 236), distortion=(0.1, 0, 0, 0))

    def track(self, frame, rotation):
        tracks = super().track(frame, rotation)
        points, jacobians = Lens(self.stated).unproject(FOCAL * tracks.points.reshape(-1, 2) + [320, 240])
        return Tracks(tracks.ids, points.reshape(-1, 2, 2), jacobians.reshape(-1, 2, 2, 2), tracks.seen)


def test_a_wrong_lens_is_refined_unless_that_is_switched_off():
    lens = {"intrinsics": Misstated.stated.intrinsics, "distortion": Misstated.stated.distortion}
    stated = replace(rig(), cameras=tuple(replace(each, **lens) for each in rig().cameras))
    tier, worst_m = flown(Misstated(Motion(), rig()), stated)
    assert worst_m < 0.05
    assert [event.code for event in tier.take_events()] == ["lens"]
    for camera in tier.refined.cameras:
        np.testing.assert_allclose(camera.intrinsics, [400, 400, 320, 240], atol=3)
        assert camera.distortion[0] == pytest.approx(0, abs=0.015)
    tier, _ = flown(Misstated(Motion(), rig()), stated, {"odometry": {"estimate_lens": False}}, duration_s=3)
    assert not tier._odometry.vio.rig.lens_changes.any()


class Rolling(PointTracker):
    """Sees each point from the pose at its own row's time."""

    readout_s = 0.025

    def track(self, frame, rotation):
        tracks = super().track(frame, rotation)
        noise = self.random.normal(0, self.noise_px / FOCAL, tracks.points.shape)
        for _ in range(2):
            for index, camera in enumerate(self.calibration.cameras):
                times_s = seconds(frame.time_ns) + self.readout_s * tracks.points[:, index, 1] * FOCAL / 480
                in_body = self.motion.attitude(times_s).inv().apply(self.points - self.motion.position(times_s))
                local = (in_body - camera.imu_from_camera[:3, 3]) @ camera.imu_from_camera[:3, :3]
                tracks.points[:, index] = local[:, :2] / local[:, 2:]
        return replace(tracks, points=(tracks.points + noise) * tracks.seen[..., None])


@pytest.mark.parametrize(("readout_s", "codes"), [(None, ["rolling_shutter"]), (0.025, [])])
def test_a_rolling_shutter_is_estimated_unless_it_is_stated(readout_s, codes):
    tier, worst_m = flown(Rolling(Motion(cruise=2), rig()), rig(), {"camera": {"readout_s": readout_s}})
    assert worst_m < 0.1
    assert tier.refined.readout_s == pytest.approx(0.025, rel=0.1)
    assert [event.code for event in tier.take_events()] == codes


def test_a_global_shutter_has_a_readout_of_zero():
    tier, _ = flown(PointTracker(Motion(), rig()), rig(), duration_s=7)
    assert tier.refined.readout_s == 0 and not tier.take_events()


@pytest.mark.parametrize(("is_real", "codes"), [(False, ["stamp_jitter"]), (True, [])])
def test_uneven_stamps_are_believed_only_if_the_images_bear_them_out(is_real, codes):
    offsets_ns = np.random.default_rng(0).normal(0, 5e6, 120).round().astype(int).tolist()
    frames = [Frame(START_NS + index * 50_000_000 + offsets_ns[index], (), index) for index in range(1, 120)]

    class Timed(PointTracker):
        def track(self, frame, rotation):
            index = frame.most_features
            return super().track(Frame(START_NS + index * 50_000_000 + is_real * offsets_ns[index], ()), rotation)

    motion = Motion()
    tier = VisionTier(rig(), Config(), tracker=Timed(motion, rig()))
    samples = sorted([*motion.imu(6, seed=1), *frames], key=lambda each: each.time_ns)
    poses = poses_of([result for sample in samples for result in tier.feed(sample)])
    assert np.linalg.norm(errors(motion, poses)[:, 6:], axis=1).max() < 0.1 and len(poses) > 45
    assert [event.code for event in tier.take_events()] == codes


def proven_after_s(failures=0, outliers=0, scale_deviation=0.05, at_rest=False):
    """Or the fault that ends the proof."""
    proof = Proof.of(0, InitialState(None, None, None, scale_deviation), failures)
    for step in range(300):
        fault = proof.judge(step * 100_000_000, FeatureCounts(100, 20, outliers, at_rest, False), scale_deviation)
        if fault is None or fault.is_fatal:
            return fault or step / 10


def test_a_start_must_agree_with_fresh_features_and_know_its_scale():
    assert proven_after_s() == 0.3
    assert proven_after_s(outliers=20).reason == "camera and IMU disagree"
    assert proven_after_s(scale_deviation=0.2).reason == "scale unknown"
    assert proven_after_s(scale_deviation=0.2, at_rest=True).reason == "scale unknown"


def test_repeated_failures_lengthen_the_proof():
    assert [proven_after_s(failures) for failures in (1, 2, 3, 4, 9)] == [0.3, 1, 2, 4, tuning.MAX_PROOF_S]


def test_a_wait_on_the_pad_moves_neither_lenses_nor_mounting():
    tier, worst_m = flown(PointTracker(Motion(rest_s=99), rig(), noise_px=0.15, depths=(0.3, 0.4)), rig())
    for camera, stated in zip(tier.refined.cameras, rig().cameras, strict=True):
        np.testing.assert_allclose(camera.intrinsics, stated.intrinsics, atol=1e-9)
        np.testing.assert_allclose(camera.imu_from_camera, stated.imu_from_camera, atol=1e-9)
    assert worst_m < 0.005 and not tier.take_events()
