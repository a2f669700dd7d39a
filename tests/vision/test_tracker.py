"""The tracker on a textured wall, drawn here by plain perspective so that every match is known."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from companion.calibration.lens import rays
from companion.config.schema import Config
from companion.geometry.rotations import exp_so3
from companion.vision.tier import VisionTier
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracker.tracker import Tracker, two_point_inliers
from drivers.samples import Frame, ImuSample
from tests.vision.world import FOCAL, FORWARD, rig

MATRIX = np.array([[FOCAL, 0, 320], [0, FOCAL, 240], [0, 0, 1]])
BASELINE = np.array([0.1, 0, 0])
STILL = np.eye(3)


def texture():
    random = np.random.default_rng(0)
    layers = [
        cv2.resize(random.normal(size=(n, n)), (1600, 1600), interpolation=cv2.INTER_CUBIC) for n in (25, 90, 300)
    ]
    return np.clip(110 + 22 * sum(layers), 0, 255).astype(np.uint8)


WALL = texture()


def view(turn=STILL, shift=(0, 0, 0), depth=3.0):
    """Both images from a left camera that is turned and shifted against one square on to the wall."""
    wall_from_texel = np.array([[1, 0, -800], [0, 1, -800], [0, 0, FOCAL]]) * depth / FOCAL
    images = []
    for centre in (np.array(shift), shift + turn @ BASELINE):
        homography = MATRIX @ turn.T @ (wall_from_texel - np.outer(centre, [0, 0, 1]))
        images.append(cv2.warpPerspective(WALL, homography, (640, 480), flags=cv2.INTER_CUBIC))
    return tuple(images)


def misses_px(before, after, turn, shift):
    present, rows = after.find(before.ids)
    local = (3.0 * np.c_[before.points[present, 0], np.ones(len(rows))] - shift) @ turn
    return FOCAL * np.linalg.norm(after.points[rows, 0] - local[:, :2] / local[:, 2:], axis=1)


def test_corners_fill_the_budget_and_spread_over_the_image():
    tracks = Tracker(rig(), 150).track(Frame(0, view()), STILL)
    counts = np.histogram2d(*tracks.points[:, 0].T, bins=3, range=[[-0.8, 0.8], [-0.6, 0.6]])[0]
    assert len(tracks) == 150
    assert counts.min() >= 8


@pytest.mark.parametrize("depth", [0.25, 3.0, 100.0])
def test_stereo_matches_give_the_depth_from_the_pad_to_far_away(depth):
    tracker = Tracker(rig(), 150)
    for index in range(6):
        tracks = tracker.track(Frame(index * 50_000_000, view(depth=depth)), STILL)
    disparities = FOCAL * (tracks.points[:, 0] - tracks.points[:, 1])[tracks.seen[:, 1]]
    assert len(disparities) > 80
    np.testing.assert_allclose(disparities - [FOCAL * 0.1 / depth, 0], 0, atol=0.3)


def test_stereo_matches_off_the_epipolar_line_are_refused():
    left, right = view()
    right[:200] = np.roll(right, 4, axis=0)[:200]
    tracks = Tracker(rig(), 150).track(Frame(0, (left, right)), STILL)
    rows = tracks.points[:, 0, 1] * FOCAL + 240
    assert not tracks.seen[rows < 185, 1].any()
    assert tracks.seen[rows > 215, 1].mean() > 0.8


@pytest.mark.parametrize(
    ("spoil", "yaw", "survivors"),
    [
        (lambda image: image, 0.02, 130),
        (lambda image: (image * 0.3).astype(np.uint8), 0.02, 130),
        (lambda image: cv2.convertScaleAbs(image, alpha=1.4, beta=10), 0.02, 120),
        (lambda image: cv2.blur(image, (7, 1)), 0.02, 100),
        (lambda image: image, 0.3, 70),
    ],
    ids=["plain", "darker", "brighter", "blurred", "frames dropped in a turn"],
)
def test_tracks_survive(spoil, yaw, survivors):
    tracker, turn, shift = Tracker(rig(), 150), exp_so3(np.array([0.01, yaw, 0.02])), np.array([0.04, -0.02, 0.03])
    before = tracker.track(Frame(0, view()), STILL)
    after = tracker.track(Frame(50_000_000, tuple(map(spoil, view(turn, shift)))), FORWARD @ turn @ FORWARD.T)
    misses = misses_px(before, after, turn, shift)
    assert len(misses) > survivors
    assert np.median(misses) < 0.4
    assert misses.max() < 3


@pytest.mark.parametrize(("jerk_m", "is_predictable"), [(0.0, True), (0.02, False)])
def test_features_are_predictable_only_while_they_keep_their_flow(jerk_m, is_predictable):
    tracker = Tracker(rig(1), 150)
    for index in range(5):
        image = view(shift=(0.02 * index + jerk_m * (index % 2), 0, 0))[0]
        tracks = tracker.track(Frame(index * 50_000_000, (image,)), STILL)
    assert tracks.is_predictable == is_predictable


def test_tracks_stay_on_their_corners_while_the_view_grows_and_rolls():
    tracker, step = Tracker(rig(1), 150), exp_so3(np.array([0, 0, 0.02]))
    first = None
    for index in range(30):
        turn, shift = np.linalg.matrix_power(step, index), np.array([0, 0, 0.025 * index])
        tracks = tracker.track(Frame(index * 50_000_000, view(turn, shift)[:1]), FORWARD @ step @ FORWARD.T)
        first = first or tracks
    misses = misses_px(first, tracks, turn, shift)
    assert len(misses) > 40
    assert np.median(misses) < 0.15


def test_sensor_noise_in_the_dark_gives_no_tracks():
    tracker, random = Tracker(rig(1), 150), np.random.default_rng(0)
    pattern = random.normal(10, 1, (480, 640))
    frames = [Frame(index, ((pattern + random.normal(0, 0.3, pattern.shape)).astype(np.uint8),)) for index in range(4)]
    assert max(len(tracker.track(frame, STILL)) for frame in frames) < 8


def test_sensor_noise_on_smooth_slopes_gives_few_tracks():
    tracker, random = Tracker(rig(1), 150), np.random.default_rng(0)
    waves = np.tile(120 + 25 * np.sin(np.arange(640) / 20), (480, 1))
    frames = [Frame(index, ((waves + random.normal(0, 1.5, waves.shape)).astype(np.uint8),)) for index in range(4)]
    assert max(len(tracker.track(frame, STILL)) for frame in frames) < 15


def test_a_defocused_scene_still_has_corners():
    assert len(Tracker(rig(1), 150).track(Frame(0, (cv2.GaussianBlur(view()[0], (0, 0), 6),)), STILL)) > 60


def test_tracks_do_not_wander_at_rest():
    tracker, random, (left, _) = Tracker(rig(1), 150), np.random.default_rng(0), view()
    noisy = [np.clip(left + random.normal(0, 3, left.shape), 0, 255).astype(np.uint8) for _ in range(8)]
    runs = [tracker.track(Frame(index * 50_000_000, (noisy[index % 8],)), STILL) for index in range(81)]
    assert len(runs[-1].shifts_px(runs[0])) > 140
    assert runs[-1].shifts_px(runs[0]).max() < 0.05


def test_a_blank_frame_or_a_missing_right_image_is_ridden_out():
    tracker, blank = Tracker(rig(), 150), np.zeros((480, 640), np.uint8)
    tracker.track(Frame(0, view()), STILL)
    assert len(tracker.track(Frame(1, (blank, blank)), STILL)) == 0
    assert not tracker.track(Frame(2, view()[:1]), STILL).seen[:, 1].any()
    assert tracker.track(Frame(3, view()), STILL).seen[:, 1].sum() > 100


@pytest.mark.parametrize("shift", [(0.1, 0.02, 0), (0, 0, 0.2), (0, 0, 0)])
def test_ransac_keeps_what_one_translation_explains(shift):
    random = np.random.default_rng(1)
    points = random.uniform([-2, -2, 2], [2, 2, 8], (200, 3))
    moved = points - shift
    second = moved[:, :2] / moved[:, 2:] + random.normal(0, 0.2 / FOCAL, (200, 2))
    second[:60] += random.normal(0, 20 / FOCAL, (60, 2))
    inliers = two_point_inliers(rays(points[:, :2] / points[:, 2:]), rays(second), 1 / FOCAL, random)
    assert inliers[60:].mean() > 0.98
    assert inliers[:60].mean() < 0.2  # some lie on their epipolar lines by chance


@pytest.mark.parametrize(
    ("images", "turn_rate", "reason"),
    [(view(), 0.5, "camera frozen"), ((WALL, WALL), 0.0, "wrong image size"), (view(), 0.0, "starting")],
)
def test_the_tier_names_unusable_frames(images, turn_rate, reason):
    tier = VisionTier(rig(), Config())
    for index in range(3):
        tier.on_imu(ImuSample(index * 50_000_000 + 20_000_000, np.array([0, 0, turn_rate]), np.array([0, 0, -9.8])))
        (result,) = tier.on_frame(Frame(index * 50_000_000, images))
    assert result.reason == reason


def test_features_that_have_drawn_together_are_thinned_to_the_oldest():
    pixels = np.array([[100.0, 100], [300, 50], [101, 102], [102, 99], [99, 101]])
    assert CornerFinder(640, 400, 150).are_uncrowded(pixels).tolist() == [True, True, True, False, False]


def test_the_right_image_may_be_left_out_of_every_second_frame():
    tracker, step = Tracker(rig(), 150), cv2.Rodrigues(np.array([0.0, 0.01, 0.02]))[0]
    for index in range(7):
        images = view(np.linalg.matrix_power(step, index), (0.02 * index, 0, 0))
        tracks = tracker.track(Frame(index * 50_000_000, images[: 2 - index % 2]), FORWARD @ step @ FORWARD.T)
        assert tracks.seen[:, 1].mean() > 0.85 if index % 2 == 0 else not tracks.seen[:, 1].any()


def bobbing(index):
    """The left camera's turn and shift in a frame."""
    return exp_so3(0.06 * np.sin(0.5 * index) * np.array([1, 0.5, 0.2])), np.array([0.01 * index, 0, 0])


def follow(tracker, images_of, frames=16):
    for index in range(frames):
        step = bobbing(index - 1)[0].T @ bobbing(index)[0]
        tracks = tracker.track(Frame(index * 50_000_000, images_of(index)), FORWARD @ step @ FORWARD.T)
    return tracks


@pytest.mark.parametrize("late", [-1, 0, 1, 2])
def test_a_right_camera_that_is_out_of_step_is_found_and_its_points_are_brought_to_the_lefts_time(late):
    tracks = follow(Tracker(rig(), 150), lambda index: (view(*bobbing(index))[0], view(*bobbing(index - late))[1]), 20)
    offsets_px = FOCAL * (tracks.points[:, 0] - tracks.points[:, 1])[tracks.seen[:, 1]]
    assert tracks.stereo.right_lag_s == pytest.approx(0.05 * late, abs=0.005)
    assert len(offsets_px) > 80
    np.testing.assert_allclose(np.median(offsets_px, 0), [FOCAL * 0.1 / 3, 0], atol=1.0)


def test_a_right_camera_that_is_pitched_is_matched_and_its_error_is_measured():
    bent = rig()
    bent.cameras[1].imu_from_camera[:3, :3] = FORWARD @ exp_so3(np.radians([1.5, 0, 0]))
    tracks = follow(Tracker(bent, 150), lambda index: view(*bobbing(index)), 6)
    assert tracks.seen[:, 1].mean() > 0.8
    assert tracks.stereo.epipolar_px == pytest.approx(FOCAL * np.radians(1.5), rel=0.2)
    assert tracks.stereo.right_lag_s == 0


def with_a_leg(index):
    images = view(*bobbing(index))
    for image in images:
        image[:, 200:380] = WALL[:480, :180]
    return images


def test_a_leg_in_view_is_an_obstruction_until_a_mask_hides_it():
    assert follow(Tracker(rig(), 150), with_a_leg).attached_share > 0.05
    mask = np.full((480, 640), 255, np.uint8)
    mask[:, 200:380] = 0
    masked = replace(rig(), cameras=tuple(replace(each, mask=mask) for each in rig().cameras))
    tracks = follow(Tracker(masked, 150), with_a_leg)
    columns = (FOCAL * tracks.points[..., 0] + 320)[tracks.seen]
    assert not tracks.is_obstructed and len(tracks) > 100
    assert not ((columns > 195) & (columns < 385)).any()


def test_old_features_outvote_a_majority_of_young_ones():
    random = np.random.default_rng(1)
    points = random.uniform([-2, -2, 2], [2, 2, 8], (200, 3))
    moved = points - np.where(np.arange(200)[:, None] < 60, [0.1, 0, 0], [0, 0.2, 0])
    first, second = (rays(each[:, :2] / each[:, 2:]) for each in (points, moved))
    inliers = two_point_inliers(first, second, 1 / FOCAL, random, np.where(np.arange(200) < 60, 16.0, 1.0))
    assert inliers[:60].all() and not inliers[60:].any()
