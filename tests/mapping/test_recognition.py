"""Features, their index, and the match of a view with a keyframe."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from companion.calibration.lens import Lens
from companion.geometry.poses import Poses
from companion.geometry.rotations import yaw_between
from companion.mapping.features import distinct_pairs, find_features, unit_vectors
from companion.mapping.index import Index
from companion.mapping.keyframes import Draft, Keyframe, View
from companion.mapping.matching import match


def view_of(site, number, cameras=2):
    snapshot, placement = site.snapshots[number]
    snapshot = replace(snapshot, images=snapshot.images[:cameras], cameras=snapshot.cameras[:cameras])
    return View(snapshot, placement, snapshot.depth_m)


def keyframe_of(view, *others):
    draft = Draft(view)
    for other in others:
        draft.add(other)
    return Keyframe(view.track_from_camera.rotation[:, 2], view.depth_m, draft.landmarks())


def true_camera(site, view):
    body = site.flight.poses(np.array([(view.time_ns - site.flight.start_ns) / 1e9]))[0]
    return body @ Poses.from_matrices(view.snapshot.cameras[0].imu_from_camera)


@pytest.mark.parametrize(("angle_deg", "size", "gain"), [(137, 1, 1), (45, 0.55, 1), (0, 1.9, 1), (-90, 1, 0.4)])
def test_features_are_found_again_at_any_rotation_size_and_brightness(site, angle_deg, size, gain):
    snapshot = site.snapshots[5][0]
    image, lens = snapshot.images[0], Lens(snapshot.cameras[0])
    warp = cv2.getRotationMatrix2D(np.array(image.shape[::-1]) / 2, angle_deg, size)
    other = (gain * cv2.warpAffine(image, warp, image.shape[::-1], borderValue=int(image.mean()))).astype(np.uint8)
    first, second = find_features(image, lens), find_features(other, lens)
    rows, columns = distinct_pairs(unit_vectors(first.descriptors) @ unit_vectors(second.descriptors).T)
    is_true = np.linalg.norm(first.pixels[rows] @ warp[:, :2].T + warp[:, 2] - second.pixels[columns], axis=1) < 2
    assert is_true.sum() > 30 and is_true.mean() > 0.7


def test_a_descriptor_with_a_twin_makes_no_pair():
    rows, columns = distinct_pairs(np.array([[0.9, 0.89, 0], [0, 0.1, 0.9]], np.float32))
    assert (rows.tolist(), columns.tolist()) == ([1], [2])


def test_the_index_votes_for_the_keyframe_that_shares_the_view(site):
    index = Index()
    for keyframe, number in enumerate((4, 10, 16)):
        index.add(keyframe, view_of(site, number).vectors[:250])
    first, shared, last = index.votes(view_of(site, 11).vectors, 3)
    assert shared > 5 * max(first, last, 2)


@pytest.mark.parametrize("cameras", [1, 2])
def test_a_match_gives_the_true_pose_within_its_covariance(site, cameras):
    squares = []
    for number in range(3, 20, 2):
        first, before, after, next_lap = (view_of(site, number + step, cameras) for step in (0, -1, 1, 25))
        found = match(next_lap, keyframe_of(first, *[before, after] * (cameras == 1)))
        pose, keyframe_from_first = found.keyframe_from_camera, Poses(first.track_from_camera.rotation, np.zeros(3))
        true = keyframe_from_first @ true_camera(site, first).inverse() @ true_camera(site, next_lap)
        error = np.append(yaw_between(pose.rotation, true.rotation), pose.position - true.position)
        assert np.abs(error).max() < 0.2
        squares.append(error @ np.linalg.solve(found.covariance, error))
    assert np.mean(squares) < 4


def test_another_place_and_a_mirror_image_do_not_match(site):
    view = view_of(site, 5)
    mirrored = replace(view.snapshot, images=tuple(np.ascontiguousarray(each[::-1]) for each in view.snapshot.images))
    keyframe = keyframe_of(view)
    assert match(view, keyframe)
    assert not match(view_of(site, 16), keyframe) and not match(View(mirrored, view.placement, 4.0), keyframe)


def test_one_camera_that_has_not_moved_gives_no_landmarks(site):
    view = view_of(site, 5, cameras=1)
    assert not len(keyframe_of(view, view).landmarks)
