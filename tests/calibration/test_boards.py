"""Finding a board's corners, and fitting lenses to them."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.calibration.boards.board import SpecError, parse_board
from companion.calibration.boards.coverage import ENOUGH, GOOD, misfit, shortfall
from companion.calibration.boards.detection import find_corners, is_seen
from companion.calibration.boards.fitting import UnfitError, fit_board
from companion.calibration.boards.projection import project
from companion.calibration.boards.views import View, ViewPicker
from companion.calibration.lens import Lens
from companion.markers.printing import pages_of_board
from drivers.samples import CameraCalibration

SIZE = 640, 480
CHESSBOARD, GRID = parse_board("chessboard:8x6:0.03"), parse_board("aprilgrid:4x3:0.05:0.3")
PINHOLE = "radtan", np.array([480, 482, 325, 233, -0.2, 0.06, 0.002, -0.001])
NARROW = "radtan", np.array([1500, 1500, 310, 250, 0.1, 0.0, 0.001, 0.0])
FISHEYE = "equidistant", np.array([190, 191, 330, 236, 0.02, -0.01, 0.002, 0.0])


def drawn(black_px, size_px):
    """Each pixel is as dark as it is inked. The boxes are measured from the image's corner."""
    left, top, right, bottom = black_px.T[..., None]
    x, y = np.arange(size_px[0]), np.arange(size_px[1])
    ink = ((bottom - y).clip(0, 1) - (top - y).clip(0, 1)).T @ ((right - x).clip(0, 1) - (left - x).clip(0, 1))
    return np.rint(220 - 190 * ink).astype(np.uint8)


def printed(board, width_px=500):
    """The image, and the true corners."""
    size, black = board.sheet()
    scale = width_px / size[0]
    return drawn(scale * black, np.rint(scale * size).astype(int)), scale * (board.corners + size / 2) - 0.5


def views_of(board, lens, seed, count=25, reach=1.0, tilt=0.6, second=None, bow_m=0.0, readout_s=0.0):
    random, (model, terms), views = np.random.default_rng(seed), lens, []
    points = np.column_stack([board.corners, bow_m * (board.corners[:, 0] / board.corners[:, 0].max()) ** 2])
    half_view = np.minimum(np.array(SIZE) / 2 / terms[0], 1.5)
    while len(views) < count:
        aim = Rotation.from_rotvec([*(0.8 * reach * half_view * random.uniform(-1, 1, 2))[::-1], 0])
        turn = (aim if tilt else Rotation.identity()) * Rotation.from_rotvec(random.uniform(-1, 1, 3) * [tilt, tilt, 1])
        seen = turn.apply(points) + aim.apply([0, 0, terms[0] / 1000 * random.uniform(0.7, 1.2) / reach])
        cameras = [seen] if second is None else [seen, seen @ second[:3, :3].T + second[:3, 3]]
        pixels = np.array([project(model, terms, each) for each in cameras])
        velocities = np.zeros_like(pixels) + random.normal(0, 150, 2)
        pixels += readout_s * velocities * (pixels[..., 1:] / SIZE[1] - 0.5) + random.normal(0, 0.1, pixels.shape)
        pixels[((pixels < 0) | (pixels > SIZE)).any(2)] = np.nan
        if is_seen(pixels).sum(1).min() > 24:
            views.append(View(str(len(views)), pixels, velocities if readout_s else None))
    return views


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("circles:4x11:0.02", "write it as"),
        ("aprilgrid:6x6:0.088", "write it as"),
        ("chessboard:9x1:0.02", "columns and rows"),
        ("chessboard:9x6:24", "in metres"),
        ("chessboard:9x6:0,024", "decimal point"),
        ("chessboard:9x6:nan", "Give a number"),
        ("charuco:8x6:0.03:0.04", "marker's side"),
        ("charuco:8x6:0.03:0.02:9X9_50", "no dictionary"),
        ("charuco:20x20:0.03:0.02:DICT_4X4_50", "holds only 50"),
    ],
)
def test_a_bad_spec_is_explained(spec, cause):
    with pytest.raises(SpecError, match=cause):
        parse_board(spec)


@pytest.mark.parametrize("spec", ["chessboard:9x6:0.024", "charuco:8x6:0.03", "aprilgrid:5x4:0.04:0.3"])
def test_corners_are_found_in_a_slanted_blurred_and_overexposed_image(spec):
    board = parse_board(spec)
    image, corners = printed(board)
    slant = np.array([[0.9, -0.2, 110], [0.15, 0.9, 15], [0.0004, -0.0001, 1]])
    image = cv2.GaussianBlur(cv2.warpPerspective(image, slant, SIZE, borderValue=120), (0, 0), 1.0)
    image = (1.5 * image + np.random.default_rng(1).normal(0, 2, image.shape)).clip(0, 255).astype(np.uint8)
    found, true = find_corners(board, image), cv2.perspectiveTransform(corners[None], slant)[0]
    assert min(np.abs(found[order] - true).max() for order in board.symmetries()) < 0.25


@pytest.mark.parametrize("is_legacy", [False, True])
def test_a_part_of_a_charuco_board_that_opencv_drew_is_found(is_legacy):
    theirs = cv2.aruco.CharucoBoard((7, 6), 60, 45, cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_5X5_100))
    theirs.setLegacyPattern(is_legacy)
    image = cv2.GaussianBlur(theirs.generateImage((460, 400), marginSize=20), (0, 0), 0.8)
    image = image[:, :290]
    found = find_corners(parse_board("ChArUco:7x6:0.04:0.03:DICT_5X5_100"), image)
    true = theirs.getChessboardCorners()[:, :2] + 19.5
    np.testing.assert_allclose(found, np.where(true[:, :1] < 290, true, np.nan), atol=0.1)


def test_a_large_picture_gives_corners_in_its_own_pixels():
    image, corners = printed(GRID, 1801)
    np.testing.assert_allclose(find_corners(GRID, image), corners, atol=0.15)


@pytest.mark.parametrize("board", [CHESSBOARD, GRID])
def test_nothing_is_found_in_a_blank_image_or_on_another_board(board):
    for image in np.zeros((60, 80), np.uint8), np.zeros((1, 1), np.uint8), printed(parse_board("charuco:5x4:0.03"))[0]:
        assert not is_seen(find_corners(board, image)).any()


@pytest.mark.parametrize("spec", ["chessboard:9x6:0.024", "charuco:8x6:0.03"])
def test_the_usual_boards_print_at_true_size_on_one_a4_page(spec):
    board = parse_board(spec)
    (page,) = pages_of_board(board, "A4")
    found = find_corners(board, drawn(3 * np.array(page.black), (3 * page.size).astype(int)))
    assert np.linalg.norm(found[0] - found[-1]) / 3000 == pytest.approx(np.hypot(*np.ptp(board.corners, axis=0)), 1e-3)


@pytest.mark.parametrize(("model", "terms"), [PINHOLE, FISHEYE])
def test_the_fitted_models_are_those_that_fly(model, terms):
    normalised = np.random.default_rng(0).uniform(-0.6, 0.6, (20, 2))
    lens = Lens(CameraCalibration(*SIZE, tuple(terms[:4]), model, tuple(terms[4:]), np.eye(4)))
    np.testing.assert_allclose(project(model, terms, np.insert(normalised, 2, 1, axis=1)), lens.to_pixels(normalised))


@pytest.mark.parametrize("lens", [PINHOLE, NARROW, FISHEYE])
def test_the_model_and_its_terms_are_found_with_no_guess(lens):
    fit = fit_board(GRID, views_of(GRID, lens, 1), [SIZE])
    (camera,) = fit.cameras
    assert camera.distortion_model == lens[0] and camera.intrinsics[0] == pytest.approx(lens[1][0], rel=0.003)
    assert fit.errors_px[0] == pytest.approx(0.14, abs=0.015)
    assert not misfit(fit) and not shortfall(fit, ENOUGH) and not fit.is_left_out.any()


def test_the_deviations_cover_the_errors_without_being_idle():
    fits = [fit_board(GRID, views_of(GRID, PINHOLE, seed, count=14), [SIZE]) for seed in range(8)]
    errors = [
        ((*each.cameras[0].intrinsics, *each.cameras[0].distortion) - PINHOLE[1]) / each.deviations for each in fits
    ]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.1


@pytest.mark.parametrize("fault", [{"bow_m": 0.002}, {"readout_s": 0.03}])
def test_a_bowed_board_or_a_rolling_shutter_does_not_pass_into_the_lens(fault):
    fit = fit_board(GRID, views_of(GRID, PINHOLE, 2, **fault), [SIZE])
    np.testing.assert_allclose(fit.cameras[0].intrinsics, PINHOLE[1][:4], atol=0.8)
    assert fit.errors_px[0] < 0.15 and fit.bow_m == pytest.approx(fault.get("bow_m", 0), abs=2e-4)


def test_bad_views_are_left_out():
    views, random = views_of(GRID, PINHOLE, 3), np.random.default_rng(0)
    views[2].pixels[0] += random.normal(0, 1.5, (48, 2))
    views[7].pixels[0] = random.permutation(views[7].pixels[0])
    views[9].pixels[0, np.flatnonzero(is_seen(views[9].pixels[0]))[0]] += 9
    fit = fit_board(GRID, views, [SIZE])
    assert np.flatnonzero(fit.is_left_out).tolist() == [2, 7] and fit.errors_px[0] < 0.15
    np.testing.assert_allclose(fit.cameras[0].intrinsics, PINHOLE[1][:4], atol=0.8)


def test_a_pair_is_found_although_a_chessboard_is_read_upside_down_and_pairs_are_broken():
    second = np.eye(4)
    second[:3, :3], second[:3, 3] = Rotation.from_rotvec([0.01, 0.05, -0.02]).as_matrix(), [-0.06, 0.001, 0.002]
    views = views_of(CHESSBOARD, PINHOLE, 4, second=second)
    mixed = [replace(each, pixels=np.array([each.pixels[0], views[at - 1].pixels[1]])) for at, each in enumerate(views)]
    for view in views[::2]:
        view.pixels[1] = view.pixels[1, ::-1].copy()
    views[3].pixels[0] = views[5].pixels[1] = np.nan
    fit = fit_board(CHESSBOARD, [*views, mixed[12]], [SIZE] * 2)
    np.testing.assert_allclose(np.linalg.inv(fit.cameras[1].imu_from_camera), second, atol=0.002)
    assert fit.baseline_m[0] == pytest.approx(np.linalg.norm(second[:3, 3]), rel=0.002)
    assert np.argwhere(fit.is_left_out).tolist() == [[25, 1]]
    with pytest.raises(UnfitError, match="pairs agree"):
        fit_board(CHESSBOARD, mixed, [SIZE] * 2)


def test_poor_views_are_refused_with_what_to_do():
    def advice(views):
        return shortfall(fit_board(GRID, views, [SIZE]), ENOUGH)

    plenty = views_of(GRID, PINHOLE, 5, count=90)
    assert shortfall(fit_board(GRID, plenty[:40], [SIZE]), GOOD) is None
    assert "out to the edge" in advice(views_of(GRID, PINHOLE, 5, reach=0.45))
    assert "right" in advice([each for each in plenty if np.nanmax(each.pixels[..., 0]) < 420])
    assert "slant" in advice(views_of(GRID, PINHOLE, 5, tilt=0))
    with pytest.raises(UnfitError, match="only 3"):
        advice(plenty[:3])
    assert "--board" in misfit(fit_board(parse_board("aprilgrid:4x3:0.05:0.5"), plenty[:15], [SIZE]))


@pytest.mark.parametrize(("speed_px_s", "count"), [(0, 1), (100, 6), (900, 0)])
def test_only_slow_frames_that_show_something_new_are_kept(speed_px_s, count):
    picker, start = ViewPicker(GRID, SIZE), 1000 * GRID.corners[None] + 200
    for tick in range(23):
        picker.add(tick * 10**8, View("", start + np.array([speed_px_s * tick / 10, 0])))
    assert len(picker.views) == count and picker.is_too_fast == (not count)
    for view in picker.views:
        np.testing.assert_allclose(view.velocities[0], [[speed_px_s, 0]] * 48, atol=0.1)
