"""`camera.mask`, from the config to the cameras of each command."""

import cv2
import numpy as np
import pytest

import companion
from companion import rig
from companion.config.loading import load_config
from companion.replay.export import export
from companion.replay.opening import open_with_config
from tests.commands import run_companion
from tests.replay.still import write_still

LEFT, RIGHT = np.full((2, 240, 320), 255, np.uint8)
LEFT[180:, :100] = RIGHT[180:, :60] = 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_still((folder := tmp_path_factory.mktemp("masked")) / "still")
    for name, image in ("left", LEFT), ("right", RIGHT), ("small", LEFT[:200]):
        cv2.imwrite(str(folder / f"{name}.png"), image)
    (folder / "both.yaml").write_text("camera: {mask: [left.png, right.png]}")
    (folder / "one.yaml").write_text("camera: {mask: left.png}")
    return folder


def masks_in(config):
    return [each.mask for each in companion.Estimator(config).vision.calibration.cameras]


@pytest.mark.parametrize(("file", "expected"), [("both.yaml", [LEFT, RIGHT]), ("one.yaml", [LEFT, LEFT])])
def test_replay_run_and_the_api_all_get_them_by_paths_relative_to_the_config(folder, file, expected):
    np.testing.assert_array_equal(masks_in(companion.open_recording(folder / "still", folder / file).config), expected)
    config = load_config(folder / file, {"calibration": folder / "still"})
    np.testing.assert_array_equal(masks_in(config), expected)
    np.testing.assert_array_equal([each.mask for each in rig.calibration_of_files(config, "oak").cameras], expected)


def test_a_camera_keeps_its_own_when_the_other_is_dropped(folder):
    recording = companion.open_recording(folder / "still", folder / "both.yaml", drop=["cam0"])
    np.testing.assert_array_equal(masks_in(recording.config), [RIGHT])


def test_an_export_takes_them_along(folder, tmp_path):
    recording, config = open_with_config(folder / "still", [], folder / "both.yaml", [])
    export(recording, "asl", tmp_path / "first", config)
    moved = (tmp_path / "first").rename(tmp_path / "moved")
    np.testing.assert_array_equal(masks_in(companion.open_recording(moved / "asl").config), [LEFT, RIGHT])


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["absent.png"], r"absent\.png: the image is missing"),
        (["one.yaml"], r"one\.yaml: its 24 bytes do not decode"),
        (["left.png", "small.png"], r"small\.png: the mask is 320x200, but camera 1 is calibrated for 320x240"),
        (["left.png"] * 3, "3 images are given, for two cameras"),
    ],
)
def test_a_bad_one_is_refused_with_its_cause(folder, names, words):
    with pytest.raises(companion.InputError, match=words):
        companion.open_recording(folder / "still", overrides={"camera.mask": [folder / each for each in names]})


def test_check_says_how_much_they_hide_and_reads_them_before_an_oak_is_opened(folder):
    result = run_companion(
        "check", "--offline", "--config", folder / "both.yaml", "--set", f"calibration={folder}/still"
    )
    assert "it hides 8% and 5% of the view" in result.stdout
    result = run_companion("check", "--offline", "--set", "camera.source=oak", "--set", "camera.mask=absent.png")
    assert result.returncode == 2 and "absent.png: the image is missing" in result.stderr
