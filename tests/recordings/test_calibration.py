import json
import re
import shutil

import cv2
import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from drivers.errors import InputError
from drivers.flightlog.layouts import as_json
from drivers.flightlog.topics import CALIBRATION
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.calibration.kalibr import write_camchain
from drivers.recordings.calibration.reader import read_calibration, read_partial_calibration, read_topics
from drivers.samples import Frame
from tests.recordings.folders import STORED, edit

SENSORS = STORED / "flight/mav0"
NOISE = "gyroscope_noise_density: 1e-3\ngyroscope_random_walk: 2e-5\n"
NOISE += "accelerometer_noise_density: 3e-2\naccelerometer_random_walk: 4e-4\n"


@pytest.fixture
def camchain(tmp_path):
    return shutil.copy(STORED / "camchain.yaml", tmp_path / "camchain.yaml")


def poses(*paths):
    return [camera.imu_from_camera for camera in read_calibration(paths).cameras]


def test_three_forms_of_one_rig_agree(camchain):
    expected = [[[0, 0, 1, 0.1], [1, 0, 0, y], [0, 1, 0, 0.02], [0, 0, 0, 1]] for y in (-0.04, 0.04)]
    assert_allclose(poses(camchain), expected)
    assert_allclose(poses(STORED / "flight"), expected)
    assert_allclose(poses(SENSORS / "cam0/sensor.yaml", SENSORS / "cam1", SENSORS / "imu0/sensor.yaml"), expected)


def test_camchain_fields(camchain):
    first, second = read_calibration([camchain]).cameras
    assert (first.width, first.height, first.intrinsics) == (64, 48, (40.5, 41.5, 31.5, 23.5))
    assert (first.distortion_model, first.time_offset_s) == ("radtan", -0.004)
    assert (second.distortion_model, second.distortion) == ("equidistant", (0.01, 0.02, -0.03, 0.004))


def test_t_imu_cam_is_not_inverted(camchain):
    edit(camchain, "T_cam_imu", "T_imu_cam")
    assert_allclose(poses(camchain)[0][:3, 3], [0.04, -0.02, -0.1])


@pytest.mark.parametrize("text", [NOISE, "imu0:\n  " + NOISE.replace("\n", "\n  ")])
def test_kalibr_imu_files_override_a_folders_noise(tmp_path, text):
    (tmp_path / "imu.yaml").write_text(text)
    calibration = read_calibration([STORED / "flight", tmp_path / "imu.yaml"])
    assert len(calibration.cameras) == 2 and calibration.imu_noise.accelerometer_noise_density == 0.03


@pytest.mark.parametrize(("model", "terms", "count"), [("none", "[]", 4), ("radtan", str([0.01] * 14), 14)])
def test_lens_models(camchain, model, terms, count):
    edit(camchain, "[-0.2, 0.05, 0.001, -0.002]", terms)
    edit(camchain, "radtan", model)
    assert len(read_calibration([camchain]).cameras[0].distortion) == count


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pinhole", "ocam", ":7: cam0.camera_model: the 'ocam' model is not supported"),
        ("pinhole", "omni", "cam0.intrinsics: expected 5 numbers"),
        ("radtan", "fov", "'fov' model is not supported"),
        ("radtan", "none", "yet there are coefficients"),
        ("T_cam_imu", "T_other", "cam0: the IMU's pose is missing. Set camera.rotation_deg.*T_cam_imu"),
        ("[0.0, 1.0, 0.0, 0.04]", "[0.3, 1.0, 0.0, 0.04]", ":2: cam0.T_cam_imu: .* not a rotation"),
        ("[0.0, 1.0, 0.0, 0.04]", "[0.0, -1.0, 0.0, 0.04]", "mirror image"),
        ("0.04]", "40.0]", "in metres"),
        ("[0.0, 0.0, 0.0, 1.0]", "[0.1, 0.0, 0.0, 1.0]", "last row"),
        ("-0.08", "0.0", "at one place"),
        ("[64, 48]", "[16, 12]", "do not fit a 16x12 image"),
        ("40.5, 41.5", "40,5, 41,5", "expected 4 numbers"),
        ("-0.2, 0.05, 0.001, -0.002", "-0,2,0,05,0,001,-0,002", "decimal commas"),
        ("0.001, -0.002", "0.001", "4 to 14 terms"),
        ("31.5", ".nan", "not a number"),
        ("-0.004", "-4", "in seconds"),
        ("cam1:", "cam1:\n  T_imu_cam: [1,0,0,0, 0,1,0,0, 0,0,1,0, 0,0,0,1]", "T_imu_cam and T_cn_cnm1 disagree"),
    ],
)
def test_faults_are_refused_by_name(camchain, old, new, cause):
    edit(camchain, old, new)
    with pytest.raises(InputError, match=cause):
        read_calibration([camchain])


@pytest.mark.parametrize(
    ("paths", "cause"),
    [([], "Set 'calibration'"), ([STORED / "absent.yaml"], "no such file"), ([SENSORS / "imu0"], "no camera")],
)
def test_nothing_to_read(paths, cause):
    with pytest.raises(InputError, match=cause):
        read_calibration(paths)


def test_real_files(shared_data):
    folder, euroc = shared_data / "calibration", shared_data / "euroc_mh01_stereo"
    assert_allclose(poses(folder / "openvins_euroc_mav_imucam.yaml"), poses(euroc), atol=1e-9)
    assert_allclose(poses(folder / "euroc_cam0_sensor.yaml"), poses(euroc)[:1], atol=1e-9)
    fisheye = folder / "openvins_uzhfpv_outdoor_imucam.yaml"
    before, after = (read_calibration([fisheye, file]) for file in sorted(folder.glob("kalibr_t265_imu_*")))
    assert before.imu_noise is not None and before.imu_noise == after.imu_noise
    assert before.cameras[1].distortion_model == "equidistant"


def test_every_real_file_loads_but_the_faulty_one(shared_data):
    for file in (shared_data / "calibration").iterdir():
        if "quirky" in file.name:
            with pytest.raises(
                InputError, match=r"projection_matrix: it states 4 rows and 3 cols.*baseline of 10\.8 m"
            ):
                read_partial_calibration([file])
            continue
        calibration = read_partial_calibration([file])
        assert calibration.cameras or calibration.imu_noise
        assert bool(calibration.unposed) == bool(re.search(r"^(ros|opencv|oakd)_|camchain\.yaml", file.name))


def test_real_values(shared_data):
    def cameras(*names):
        return read_partial_calibration([shared_data / "calibration" / name for name in names]).cameras

    left, right = cameras("oakd_eeprom_v6.json")
    assert (left.width, left.height, len(left.distortion)) == (1280, 800, 14)
    assert_allclose([left.intrinsics[0], right.intrinsics[0]], [860.689, 854.595], atol=1e-3)
    assert_allclose(np.linalg.inv(right.imu_from_camera)[:3, 3], [-0.0755, -0.00117, 0.0005], atol=1e-5)
    left, right = cameras("ros_camera_info_oak_left.yaml", "ros_camera_info_oak_right.yaml")
    assert_allclose([left.intrinsics[0], np.linalg.norm(right.imu_from_camera[:3, 3])], [800.404, 0.291], atol=1e-3)
    [only] = cameras("opencv_raspicamv2_640x480.yml")
    assert_allclose([*only.intrinsics, only.distortion[4]], [492.603, 491.858, 329.833, 248.299, 0.493], atol=1e-3)
    left, right = cameras("kalibr_t265_omni_camchain-imucam.yaml")
    assert_allclose(
        [left.distortion[0], left.intrinsics[0], right.time_offset_s], [2.0011, 280.0157, 0.0045], atol=1e-4
    )


def test_decimal_commas_and_letter_case_give_the_same_camera(camchain):
    clean = CALIBRATION.plain(read_calibration([camchain]))
    camchain.write_text(camchain.read_text().replace(".", ",").upper())
    assert CALIBRATION.plain(read_calibration([camchain])) == clean


def test_an_omni_camera_survives_each_writer_and_the_flight_log(camchain, tmp_path):
    edit(camchain, "pinhole", "omni")
    edit(camchain, "[40.5, 41.5", "[1.5, 100, 105")
    calibration = read_calibration([camchain])
    first = calibration.cameras[0]
    assert (first.distortion_model, first.intrinsics[:2], first.distortion[:2]) == ("omni", (40, 42), (1.5, -0.2))
    write_camchain(tmp_path / "again.yaml", calibration, "")
    with AslWriter(tmp_path / "asl", calibration) as writer:
        writer.write(Frame(1, (np.zeros((48, 64), np.uint8),) * 2))
    logged = CALIBRATION.built(json.loads(as_json(CALIBRATION.plain(calibration))))
    for again in logged, read_calibration([tmp_path / "again.yaml"]), read_calibration([tmp_path / "asl"]):
        assert CALIBRATION.plain(again) == CALIBRATION.plain(calibration)


def name_topics(camchain, first, second):
    edit(camchain, "cam0:", f"cam0:\n  rostopic: {first}")
    edit(camchain, "cam1:", f"cam1:\n  rostopic: {second}")


@pytest.mark.parametrize("names", [("/right/image", "/left/image"), ("/cam1/raw", "/cam0/raw"), ("/s_r", "/s_l")])
def test_swapped_cameras_take_both_their_names_and_their_places_to_show(camchain, names):
    name_topics(camchain, *names)
    assert len(poses(camchain)) == 2 and read_topics([camchain]) == {"cam0": names[0], "cam1": names[1]}
    edit(camchain, "-0.08", "0.08")
    with pytest.raises(InputError, match="swapped"):
        poses(camchain)


def test_an_upside_down_rig_with_upright_images_is_sound(camchain):
    name_topics(camchain, "/left", "/right")
    edit(camchain, "-0.08", "0.08")
    assert_allclose(poses(camchain)[1][:3, 3], [0.1, -0.12, 0.02])


def test_poses_exchanged_against_their_link_are_called_swapped(camchain):
    edit(camchain, "cam1:", "cam1:\n  T_cam_imu: [0,1,0,0.12, 0,0,1,-0.02, 1,0,0,-0.1, 0,0,0,1]")
    with pytest.raises(InputError, match=r"T_cn_cnm1: .*swapped"):
        poses(camchain)


def test_cam0_is_posed_through_cam1(camchain):
    expected = poses(camchain)
    edit(camchain, "T_cam_imu", "T_other")
    edit(camchain, "cam1:", f"cam1:\n  T_imu_cam: {expected[1].tolist()}")
    assert_allclose(poses(camchain), expected, atol=1e-12)


def write_infos(folder, left_from_right):
    """As ROS's stereo calibrator does, with OpenCV's rectification."""
    matrix, terms = np.array([[400.0, 0, 320], [0, 410, 240], [0, 0, 1]]), np.array([-0.1, 0.02, 0, 0, 0])
    link = np.linalg.inv(left_from_right)
    found = cv2.stereoRectify(matrix, terms, matrix, terms, (640, 480), link[:3, :3].copy(), link[:3, 3:].copy())
    for side, rotation, projection in zip(("left", "right"), found[:2], found[2:4], strict=True):
        matrices = {"camera_matrix": matrix, "rectification_matrix": rotation, "projection_matrix": projection}
        info = {
            key: {"rows": 3, "cols": each.shape[1], "data": each.ravel().tolist()} for key, each in matrices.items()
        }
        info |= {"image_width": 640, "image_height": 480, "camera_name": side, "distortion_model": "plumb_bob"}
        (folder / f"{side}.yaml").write_text(yaml.safe_dump(info | {"distortion_coefficients": terms.tolist()}))
    return [folder / "left.yaml", folder / "right.yaml"]


@pytest.mark.parametrize("place", [(0.1, 0.004, -0.003), (0.003, 0.1, 0.002)], ids=["level", "upright"])
def test_camera_info_gives_back_the_raw_rig(tmp_path, place):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = cv2.Rodrigues(np.array([0.02, -0.03, 0.01]))[0], place
    left, right = read_partial_calibration(write_infos(tmp_path, pose)).cameras
    assert left.intrinsics == (400, 410, 320, 240) and left.distortion[0] == -0.1
    assert_allclose([left.imu_from_camera, right.imu_from_camera], [np.eye(4), pose], atol=1e-9)


def test_faulty_camera_info(tmp_path):
    left, right = write_infos(tmp_path, np.eye(4) + 0.1 * np.eye(4, k=3))
    for paths, cause in ([right, left], "swapped"), ([left, left], "baseline is missing"), ([left], "IMU's pose"):
        with pytest.raises(InputError, match=cause):
            read_calibration(paths)
    left.write_text(yaml.safe_dump(yaml.safe_load(left.read_text()) | {"rectification_matrix": [1.2, 0, 0] * 3}))
    with pytest.raises(InputError, match=r"rectification_matrix: it is not a rotation"):
        read_calibration([left])


def oak_file(folder, x_cm):
    """Both cameras are stated against a third, and the file is indented with tabs."""
    lens = {
        "width": 64,
        "height": 40,
        "intrinsicMatrix": [[50, 0, 32], [0, 50, 20], [0, 0, 1]],
        "distortionCoeff": [0] * 14,
    }
    link = {"toCameraSocket": 0, "rotationMatrix": np.eye(3).tolist()}
    listed = [
        [n, lens | {"extrinsics": link | {"translation": {"x": x, "y": 0, "z": 0}}}] for n, x in ((2, x_cm), (1, -x_cm))
    ]
    (path := folder / "oak.json").write_text(json.dumps({"cameraData": listed}, indent="\t"))
    return [path]


def test_an_oaks_json(tmp_path):
    assert_allclose(read_partial_calibration(oak_file(tmp_path, 3.75)).cameras[1].imu_from_camera[:3, 3], [0.075, 0, 0])
    for x_cm, cause in (0.0375, "in centimetres"), (-3.75, "swapped"):
        with pytest.raises(InputError, match=cause):
            read_partial_calibration(oak_file(tmp_path, x_cm))
