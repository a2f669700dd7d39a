"""The folders of TUM-VI, EuRoC and UZH-FPV, and the calibrations of VINS and Basalt."""

import json
import shutil
from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.spatial.transform import Rotation

from companion.calibration.lens import Lens
from companion.config.loading import load_config
from companion.preflight.files import check_files, read_files
from companion.replay.inputs import choose_inputs
from drivers.errors import InputError
from drivers.recordings.calibration.reader import read_calibration, read_partial_calibration, read_topics
from drivers.recordings.opening import open_recording
from drivers.samples import ImuNoise, ImuSample
from tests.recordings.folders import FRAME_NS, STORED, copy_flight, edit, image_path
from tests.recordings.moving import in_unit

CAMERAS = read_calibration([STORED / "camchain.yaml"]).cameras
NAMED = dict(zip(("cam0", "cam1"), CAMERAS, strict=True))


@pytest.fixture
def flight(tmp_path):
    return copy_flight(tmp_path)


def zipped(folder):
    shutil.make_archive(folder, "zip", folder.parent, folder.name)
    return folder.with_suffix(".zip")


@pytest.mark.parametrize("truth", ["mocap0", "vicon0"])
def test_tum_vi_has_its_calibration_in_dso_and_its_truth_under_another_name(flight, truth, caplog):
    expected = open_recording(flight).truth()
    for file in flight.rglob("sensor.yaml"):
        file.unlink()
    (flight / "mav0/state_groundtruth_estimate0").rename(flight / "mav0" / truth)
    (flight / "dso").mkdir()
    shutil.copy(STORED / "camchain.yaml", flight / "dso")
    (flight / "dso/imu_config.yaml").write_text("".join(f"{key}: 0.004\n" for key in ImuNoise.__slots__))
    for path in flight, flight / "mav0", zipped(flight):
        recording = open_recording(path)
        assert_equal(astuple(recording.truth()), astuple(expected))
        assert_equal(astuple(recording.own_cameras()["cam1"]), astuple(CAMERAS[1]))
        assert recording.imu_noise == recording.calibration.imu_noise == ImuNoise(*[0.004] * 4)
    assert not caplog.text


def test_a_vicon_marker_is_referred_to_the_imu(flight):
    (vicon := flight / "mav0/vicon0").mkdir()
    (vicon / "data.csv").write_text(f"{FRAME_NS[0]},5,6,7,1,0,0,0\n")
    (vicon / "sensor.yaml").write_text(f"T_BS: {(np.eye(4) + 0.1 * np.eye(4, k=3)).tolist()}")
    assert [each.notes for each in open_recording(flight).contents() if not each.sensor] == [("another truth is used",)]
    shutil.rmtree(flight / "mav0/state_groundtruth_estimate0")
    assert_allclose(open_recording(flight).truth().positions, [[4.9, 6, 7]])


def write_uzh(flight, has_header=True, numbers_truth=False):
    source, out = open_recording(flight), flight.parent / "indoor_forward_3"
    (out / "img").mkdir(parents=True)

    def write(name, header, rows, is_numbered=True):
        lines = [" ".join(map(str, [*[n] * is_numbered, in_unit(t, 9), *row])) for n, (t, row) in enumerate(rows)]
        (out / name).write_text("\n".join([*[f"# {'id ' * is_numbered}timestamp {header}"] * has_header, *lines, ""]))

    for camera, side in enumerate(("left", "right")):
        names = [f"img/image_{camera}_{index}.png" for index in (0, 1)]
        for index, name in enumerate(names):
            shutil.copy(image_path(flight, camera, index), out / name)
        write(f"{side}_images.txt", "image_name", zip(FRAME_NS, zip(names), strict=True))
    imu = [(each.time_ns, [*each.gyro, *each.accel]) for each in source.imu()]
    write("imu.txt", "ang_vel_x ang_vel_y ang_vel_z lin_acc_x lin_acc_y lin_acc_z", imu)
    truth = source.truth()
    poses = zip(truth.times_ns.tolist(), np.c_[truth.positions, np.roll(truth.quaternions, -1, 1)], strict=True)
    write("groundtruth.txt", "tx ty tz qx qy qz qw", poses, numbers_truth)
    return out


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("numbers_truth", [True, False])
def test_uzh_fpv_gives_what_the_same_flight_does_as_an_asl_folder(flight, caplog, has_header, numbers_truth):
    def read(recording):
        samples = [*(each for each in recording.samples({}) if isinstance(each, ImuSample)), *recording.frames(NAMED)]
        return list(map(astuple, [*samples, recording.truth()]))

    folder = write_uzh(flight, has_header, numbers_truth)
    for path in folder, zipped(folder):
        assert_equal(read(open_recording(path)), read(open_recording(flight)))
    assert not caplog.text
    with pytest.raises(InputError, match=r"holds no calibration.*--set calibration="):
        open_recording(folder).own_cameras()


def lens_file(model, projection, distortion="", more=""):
    groups = {"projection_parameters": projection, "distortion_parameters": distortion}
    text = "".join(f"{name}: {{{keys}}}\n" for name, keys in groups.items() if keys)
    return f"%YAML:1.0\n---\nmodel_type: {model}\nimage_width: 64\nimage_height: 48\n{text}{more}"


def matrix(name, values):
    return f"{name}: !!opencv-matrix\n   rows: {len(values)}\n   dt: d\n   data: {np.ravel(values).tolist()}\n"


def write_vins(folder, more=""):
    text = (
        '%YAML:1.0\nnum_of_cam: 2\nimu_topic: "/imu"\nimage0_topic: "/a"\nimage1_topic: "/b"\nacc_n: 0.1\ntd: 0.012\n'
    )
    for number, camera in enumerate(CAMERAS):
        projection = "fx: {}, fy: {}, cx: {}, cy: {}".format(*camera.intrinsics)
        (folder / f"{number}.yaml").write_text(
            lens_file("PINHOLE", projection, "k1: -0.2, k2: 0.05, p1: 1e-3, p2: 2e-3")
        )
        text += f'cam{number}_calib: "{number}.yaml"\n' + matrix(f"body_T_cam{number}", camera.imu_from_camera)
    (folder / "rig.yaml").write_text(text + more)
    return folder / "rig.yaml"


def test_a_vins_fusion_config(tmp_path):
    calibration = read_calibration([rig := write_vins(tmp_path)])
    for ours, stated in zip(calibration.cameras, CAMERAS, strict=True):
        assert (ours.intrinsics, ours.distortion, ours.time_offset_s) == (
            stated.intrinsics,
            (-0.2, 0.05, 1e-3, 2e-3),
            0.012,
        )
        assert_allclose(ours.imu_from_camera, stated.imu_from_camera)
    assert calibration.imu_noise is None and read_topics([rig]) == {"cam0": "/a", "cam1": "/b", "imu0": "/imu"}
    for line in "estimate_extrinsic: 2", "imu: 0":
        assert read_partial_calibration([write_vins(tmp_path, line)]).unposed
    (tmp_path / "1.yaml").unlink()
    with pytest.raises(InputError, match=r"cam1_calib: .*1\.yaml is not there"):
        read_calibration([rig])


@pytest.mark.parametrize(
    ("text", "lens"),
    [
        (
            lens_file("KANNALA_BRANDT", "k2: 0.1, k3: 0.2, k4: 0.3, k5: 0.4, mu: 40, mv: 41, u0: 32, v0: 24"),
            ((40, 41, 32, 24), "equidistant", (0.1, 0.2, 0.3, 0.4)),
        ),
        (
            lens_file(
                "MEI",
                "gamma1: 80, gamma2: 82, u0: 32, v0: 24",
                "k1: 0.1, k2: 0.2, p1: 0, p2: 0",
                "mirror_parameters: {xi: 1}\n",
            ),
            ((40, 41, 32, 24), "omni", (1, 0.1, 0.2, 0, 0)),
        ),
    ],
)
def test_a_vins_mono_config_holds_its_camera_itself(tmp_path, text, lens):
    pose = CAMERAS[0].imu_from_camera
    (file := tmp_path / "a.yaml").write_text(
        text + matrix("extrinsicRotation", pose[:3, :3]) + matrix("extrinsicTranslation", pose[:3, 3])
    )
    [camera] = read_calibration([file]).cameras
    assert astuple(camera)[2:5] == lens
    assert_allclose(camera.imu_from_camera, pose)


def write_basalt(path, kind="kb4", **shape):
    def pose(matrix):
        numbers = [*matrix[:3, 3], *Rotation.from_matrix(matrix[:3, :3]).as_quat()]
        return dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), numbers, strict=True))

    shape = shape or {"k1": 0.01, "k2": 0.02, "k3": 0.03, "k4": 0.04}
    root = {
        "T_imu_cam": [pose(each.imu_from_camera) for each in CAMERAS],
        "intrinsics": [{"camera_type": kind, "intrinsics": {"fx": 170, "fy": 171, "cx": 255, "cy": 257, **shape}}] * 2,
        "resolution": [[512, 512]] * 2,
        "calib_accel_bias": [0.1, 0.2, 0.3, 0, 0, 0, 0, 0, 0],
        **{
            f"{sensor}_std": [value] * 3
            for sensor, value in {"gyro_noise": 1, "gyro_bias": 2, "accel_noise": 3, "accel_bias": 4}.items()
        },
        "cam_time_offset_ns": -3_000_000,
    }
    path.write_text(json.dumps({"value0": root}, indent=4))
    return path


def test_a_basalt_calibration(tmp_path, caplog):
    calibration = read_calibration([write_basalt(tmp_path / "a.json")])
    right = calibration.cameras[1]
    assert astuple(right)[:5] == (512, 512, (170, 171, 255, 257), "equidistant", (0.01, 0.02, 0.03, 0.04))
    assert_allclose(right.imu_from_camera, CAMERAS[1].imu_from_camera, atol=1e-12)
    assert (right.time_offset_s, calibration.imu_noise) == (-0.003, ImuNoise(1, 2, 3, 4)) and not caplog.text


@pytest.mark.parametrize(
    ("kind", "shape"), [("ds", {"xi": -0.17, "alpha": 0.59}), ("eucm", {"alpha": 0.63, "beta": 1.04})]
)
def test_double_sphere_and_unified_lenses_project_as_their_own_equations_do(tmp_path, kind, shape):
    x, y = (points := np.random.default_rng(0).uniform(-3, 3, (200, 2))).T
    if kind == "ds":
        z = shape["xi"] * np.sqrt(x**2 + y**2 + 1) + 1
        depth = shape["alpha"] * np.sqrt(x**2 + y**2 + z**2) + (1 - shape["alpha"]) * z
    else:
        depth = shape["alpha"] * np.sqrt(shape["beta"] * (x**2 + y**2) + 1) + 1 - shape["alpha"]
    lens = {"camera_model": kind, "intrinsics": [*shape.values(), 170, 171, 255, 257], "distortion_model": "none"}
    (tmp_path / "kalibr.yaml").write_text(json.dumps({"cam0": lens | {"resolution": [512, 512]}}))
    for file in write_basalt(tmp_path / "a.json", kind, **shape), tmp_path / "kalibr.yaml":
        pixels = Lens(read_partial_calibration([file]).cameras[0]).to_pixels(points)
        assert_allclose(pixels, points / depth[:, None] * [170, 171] + [255, 257], atol=0.02)


def test_a_resolution_given_as_height_and_width_warns_in_a_check_and_is_mended_by_the_images(flight, tmp_path, caplog):
    file = shutil.copy(STORED / "camchain.yaml", tmp_path / "camchain.yaml")
    for _ in CAMERAS:
        edit(file, "[64, 48]", "[48, 64]")
    config = load_config([], [f"calibration={file}"])
    warnings = [
        each.text for each in check_files(config, *read_files(config), is_offline=True) if each.verdict == "warn"
    ]
    assert sum("far from the centre of a 48x64 image" in each and "[64, 48]" in each for each in warnings) == 2
    assert choose_inputs(open_recording(flight), config, [], None).calibration.cameras[1].width == 64
    assert "The images are 64x48" in caplog.text
