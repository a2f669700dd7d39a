"""Calibrations and IMUs that are mislabelled, on a few seconds of a rendered room."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from companion.calibration.lens import Lens, rays
from companion.config.loading import load_config
from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.replay.inputs import choose_inputs
from companion.replay.labels import Labels
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.opening import open_recording
from drivers.samples import Calibration, CameraCalibration, Frame, ImuSample
from tests.recordings.moving import changed, folder_of, imu_rows, stamps
from tests.vision.world import FORWARD, Motion
from tools.bench.bags import header, writing_bag

MOTION, SECONDS = Motion(), 7
IMU = imu_rows(MOTION, SECONDS)
FISHEYE = (-0.003, 0.04, -0.038, 0.006)
TWIST = exp_so3(np.array([0.01, 0.005, 0.015]))  # of the second camera, as no real pair is exactly parallel
CAMERAS = tuple(
    CameraCalibration(320, 240, (190, 190, 160 + shift, 120 - shift), "equidistant", FISHEYE, pose.matrix())
    for shift, pose in ((0, Poses(FORWARD, np.zeros(3))), (3, Poses(FORWARD @ TWIST, np.array([0, 0.2, 0]))))
)
NOISE = np.random.default_rng(0).integers(0, 256, (128, 128), np.uint8)
TEXTURE = cv2.resize(NOISE, (1024, 1024), interpolation=cv2.INTER_CUBIC)
ROOM_M = np.array([4.0, 3.5, 2.5])


def renderer(camera):
    pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T.astype(float)
    on_imu = (rays(Lens(camera).to_normalised(pixels)) @ camera.imu_from_camera[:3, :3].T).astype(np.float32)

    def render(time_s):
        attitude = MOTION.attitude(time_s).as_matrix()
        place = MOTION.position(time_s) - MOTION.position(0) + attitude @ camera.imu_from_camera[:3, 3]
        directions = attitude.astype(np.float32) @ on_imu.T
        with np.errstate(divide="ignore"):  # a ray along a wall never meets it
            reach = ((np.copysign(ROOM_M[:, None], directions) - place[:, None]) / directions).min(axis=0)
        x, y, z = (place[:, None] + reach * directions).reshape(3, camera.height, camera.width).astype(np.float32)
        return cv2.remap(
            TEXTURE, 70 * (x + y) + 9 * z, 70 * z + 45 * (x - y), cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP
        )

    return render


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    renderers = list(map(renderer, CAMERAS))
    with AslWriter(folder := tmp_path_factory.mktemp("room"), Calibration(CAMERAS)) as writer:
        for time_ns, time_s in stamps(10, SECONDS):
            writer.write(Frame(time_ns, tuple(render(time_s) for render in renderers)))
    return folder


def labelled(room, cameras, signs=(1, 1)):
    recording = open_recording(folder_of(room, imu0=changed(IMU, lambda row: row * np.repeat(signs, 3))))
    return recording, Labels(recording, dict(zip(("cam0", "cam1"), cameras, strict=False)), is_own=False)


def each(**changes):
    return lambda cameras: [replace(camera, **changes) for camera in cameras]


def inverted(cameras):
    return [replace(camera, imu_from_camera=np.linalg.inv(camera.imu_from_camera)) for camera in cameras]


def as_body_frames(cameras):
    """On FLU axes that look ahead."""
    return [
        replace(one, imu_from_camera=np.c_[np.diag([1, -1, -1, 0])[:, :3], one.imu_from_camera[:, 3]])
        for one in cameras
    ]


def on_flu_axes(cameras):
    return [replace(one, imu_from_camera=np.diag([1, -1, -1, 1]) @ one.imu_from_camera) for one in cameras]


def transposed(cameras):
    poses = (one.imu_from_camera for one in cameras)
    return [
        replace(one, imu_from_camera=Poses(pose[:3, :3].T, pose[:3, 3]).matrix())
        for one, pose in zip(cameras, poses, strict=True)
    ]


def mirrored(cameras):
    return [
        cameras[0],
        replace(cameras[1], imu_from_camera=cameras[1].imu_from_camera * [1, 1, 1, -1] + np.diag([0, 0, 0, 2])),
    ]


def assert_are_right(cameras):
    for ours, true in zip(cameras, CAMERAS, strict=False):
        assert (ours.intrinsics, ours.distortion_model, ours.distortion) == (true.intrinsics, "equidistant", FISHEYE)
        assert_allclose(ours.imu_from_camera, true.imu_from_camera, atol=1e-9)


@pytest.mark.parametrize(
    ("count", "change", "said"),
    [
        (2, list, ""),
        (1, list, ""),
        (2, each(distortion_model="radtan", distortion=(*FISHEYE, 0)), "equidistant fisheye"),
        (1, each(distortion_model="radtan"), "equidistant fisheye"),
        (2, lambda cameras: cameras[::-1], "cameras exchanged"),
        (2, mirrored, "baseline's sign reversed"),
        (2, inverted, "pose on the IMU inverted"),
        (1, inverted, "pose on the IMU inverted"),
        (1, as_body_frames, "whose x axis looks out"),
        (2, on_flu_axes, "between FRD and FLU"),
        (1, on_flu_axes, "between FRD and FLU"),
        (2, transposed, "rotation transposed"),
    ],
)
def test_the_one_reading_that_fits_the_images_is_taken(room, caplog, count, change, said):
    assert_are_right(labelled(room, change(CAMERAS[:count]))[1].cameras.values())
    assert said in caplog.text and len(caplog.messages) == bool(said)


def test_a_calibration_that_is_only_inexact_is_left_to_the_estimator(room):
    for change in each(intrinsics=(200, 200, 160, 120)), each(distortion=(0.0,) * 4), each(time_offset_s=0.05):
        assert not labelled(room, change(CAMERAS))[1].corrections


def test_a_frozen_camera_is_no_evidence_against_the_calibration(room, tmp_path):
    images = sorted((shutil.copytree(room, tmp_path / "frozen") / "mav0/cam0/data").iterdir())
    for image in images[1:]:
        shutil.copy(images[0], image)
    labels = labelled(tmp_path / "frozen", CAMERAS[:1])[1]
    assert not labels.corrections and not list(labels._turns())


@pytest.mark.parametrize(("signs", "said"), [((-1, 1), "gyro's sign"), ((1, -1), "accelerometer's sign")])
def test_a_sensor_of_the_imu_with_the_wrong_sign(room, caplog, signs, said):
    recording, labels = labelled(room, CAMERAS, signs)
    sample = next(labels.corrected(recording.imu()))
    assert [*sample.gyro, *sample.accel] == IMU[0][1] and said in caplog.text
    assert_are_right(labels.cameras.values())


@pytest.mark.parametrize("sign", [1, -1])
def test_one_camera_cannot_tell_the_accelerometers_sign_so_that_is_only_a_doubt(room, caplog, sign):
    labels = labelled(room, CAMERAS[:1], (1, sign))[1]
    assert ["upside down" in each for each in labels.doubts] == [True] * (sign < 0)
    assert not labels.corrections and not caplog.text


def test_a_bags_fisheye_terms_labelled_plumb_bob_and_its_baseline_of_the_wrong_sign(room, tmp_path, caplog):
    recording = labelled(room, ())[0]
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        bag.samples(sample for sample in recording.samples() if isinstance(sample, Frame | ImuSample))
        for number, camera in enumerate(CAMERAS):
            fx, fy, cx, cy = camera.intrinsics
            lens = {"k": [fx, 0, cx, 0, fy, cy, 0, 0, 1], "d": [*FISHEYE, 0], "distortion_model": "plumb_bob"}
            lens |= {"p": [fx, 0, cx, 0.2 * fx * number, 0, fy, cy, 0, 0, 0, 1, 0], "width": 320, "height": 240}
            lens["r"] = TWIST if number else np.eye(3)
            bag.write(f"/cam{number}/camera_info", "sensor_msgs/CameraInfo", header(0) | lens)
    config = load_config([], ["camera.rotation_deg=[0, 0, 0]", "camera.position_m=[0, -0.1, 0]"])
    assert_are_right(choose_inputs(open_recording(tmp_path / "a.bag"), config, [], None).calibration.cameras)
    assert "baseline's sign" in caplog.text and "equidistant fisheye" in caplog.text


def test_real_recordings_need_no_correction(shared_data):
    for name in "euroc_mh01_stereo", "euroc_mh05_mono", "kitti":
        recording = open_recording(shared_data / name)
        assert not Labels(recording, recording.own_cameras(), is_own=True).corrections
