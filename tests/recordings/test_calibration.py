import shutil

import pytest
from numpy.testing import assert_allclose

from drivers.errors import InputError
from drivers.recordings.calibration import read_calibration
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
        ("pinhole", "omni", ":7: cam0.camera_model: the 'omni' model is not supported"),
        ("radtan", "fov", "'fov' model is not supported"),
        ("radtan", "none", "yet there are coefficients"),
        ("T_cam_imu", "T_other", "cam0: the IMU's pose is missing. Add T_cam_imu"),
        ("[0.0, 1.0, 0.0, 0.04]", "[0.3, 1.0, 0.0, 0.04]", ":2: cam0.T_cam_imu: .* not a rotation"),
        ("[0.0, 1.0, 0.0, 0.04]", "[0.0, -1.0, 0.0, 0.04]", "mirror image"),
        ("0.04]", "40.0]", "in metres"),
        ("[0.0, 0.0, 0.0, 1.0]", "[0.1, 0.0, 0.0, 1.0]", "last row"),
        ("-0.08", "0.0", "at one place"),
        ("[64, 48]", "[16, 12]", "do not fit a 16x12 image"),
        ("40.5, 41.5", "40,5, 41,5", "expected 4 numbers"),
        ("-0.2, 0.05, 0.001, -0.002", "-0,2, 0,05, 0,001, -0,002", "decimal commas"),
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
    for pattern, cause in (("*omni*", "omni"), ("ros_*", "ROS"), ("opencv_*", "OpenCV"), ("oakd_*", "OAK")):
        for file in folder.glob(pattern):
            with pytest.raises(InputError, match=f": .*{cause}"):
                read_calibration([file])
