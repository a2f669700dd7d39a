import shutil
import sqlite3
import struct
import sys

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.bags import storage
from drivers.recordings.opening import open_recording
from drivers.samples import BaroSample, CameraCalibration, ExternalPose, Frame, GpsSample, ImuSample
from tools.bench.bags import header, writing_bag, xyz

START_NS, STEP_NS = 1_700_000_000_000_000_001, 5_000_000
GREY = np.random.default_rng(0).integers(0, 256, (24, 32), np.uint8)
CAMERA = CameraCalibration(32, 24, (30, 30, 16, 12), "radtan", (0,) * 4, np.eye(4))
FORMS = "bag", "bag-bz2", "bag-lz4", "db3", "db3-file", "db3-message", "mcap", "mcap-storage"


def imu(index, gyro=(0.01, 0.02, 0.03), accel=(0.1, 0.2, 9.8)):
    return ImuSample(START_NS + index * STEP_NS, np.array(gyro), np.array(accel))


def flight(count=40):
    for index in range(count):
        yield imu(index)
        if index % 10 == 0:
            yield Frame(START_NS + index * STEP_NS, (GREY, 255 - GREY))


@pytest.fixture
def bag(tmp_path):
    """Calls a function with a writer, and opens what it wrote."""

    def make(write, *topics, form="bag"):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{form}"
        with writing_bag(path, form) as writer:
            write(writer)
        return open_recording(path, topics)

    return make


def read(recording, kind):
    return [each for each in recording.samples(dict.fromkeys(recording.camera_names, CAMERA)) if isinstance(each, kind)]


def data_file(path):
    return path if path.is_file() else next(each for each in path.iterdir() if each.suffix != ".yaml")


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_its_samples_at_their_header_stamps(bag, form, caplog):
    path = bag(lambda writer: writer.samples(flight()), form=form).path
    for recording in map(open_recording, (path, data_file(path))):
        assert (recording.start_ns, recording.imu_rate_hz) == (START_NS, 200)
        assert [each.time_ns for each in read(recording, ImuSample | Frame)] == [each.time_ns for each in flight()]
        assert_array_equal(read(recording, Frame)[-1].images, [GREY, 255 - GREY])
        assert_array_equal(read(recording, ImuSample)[0].accel, [0.1, 0.2, 9.8])
    assert not caplog.messages


@pytest.mark.parametrize("form", ["bag", "db3", "mcap"])
def test_a_cut_bag_gives_what_it_holds(bag, form, caplog):
    file = data_file(bag(lambda writer: writer.samples(flight(600)), form=form).path)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10])
    recording = open_recording(file)
    stamps = [each.time_ns for each in read(recording, ImuSample)]
    assert 200 < len(stamps) < 600 and stamps == [imu(index).time_ns for index in range(len(stamps))]
    assert len(read(recording, Frame)) >= 20 and "cut short" in caplog.text


def test_a_ros1_bag_that_was_never_closed(bag, caplog):
    path = bag(lambda writer: writer.samples(flight())).path
    data = bytearray(path.read_bytes())
    at = data.index(b"index_pos=") + 10
    del data[struct.unpack_from("<Q", data, at)[0] :]
    data[at : at + 8] = bytes(8)
    path.write_bytes(data)
    assert len(read(open_recording(path), ImuSample)) == 40 and "unindexed" in caplog.text


def test_a_split_bag_is_read_in_order_without_its_metadata(tmp_path):
    (tmp_path / "all").mkdir()
    for number in range(9, 12):
        with writing_bag(tmp_path / str(number), "db3") as writer:
            writer.samples(imu(300 * number + index) for index in range(300))
        shutil.copy(data_file(tmp_path / str(number)), tmp_path / f"all/flight_{number}.db3")
    assert len(read(open_recording(tmp_path / "all"), ImuSample)) == 900
    shutil.copy(data_file(tmp_path / "9"), tmp_path / "all/other_0.db3")
    with pytest.raises(InputError, match=r"several bags.*other_0\.db3"):
        open_recording(tmp_path / "all")


def test_files_that_are_no_bags(tmp_path):
    (tmp_path / "a.bag").write_bytes(b"#ROSBAG V1.2\n" + bytes(50))
    database = sqlite3.connect(tmp_path / "a.db3")
    database.execute("CREATE TABLE notes (text)")
    database.close()
    for name, cause in ("a.bag", "format 2.0"), ("a.db3", "not a readable ROS 2 bag"):
        with pytest.raises(InputError, match=cause):
            open_recording(tmp_path / name)


def test_a_chunk_over_the_limit_is_refused(bag, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BLOCK_BYTES", 20_000)
    with pytest.raises(InputError, match="a chunk unpacks to over"):
        bag(lambda writer: writer.samples(map(imu, range(200))), form="bag-bz2")


def test_without_rosbags_the_extra_is_named(bag, monkeypatch):
    path = bag(lambda writer: writer.samples(flight())).path
    monkeypatch.setitem(sys.modules, "rosbags.serde", None)
    with pytest.raises(InputError, match=r"companion-nav\[logs\]"):
        open_recording(path)


def first_image(bag, image, **fields):
    return read(bag(lambda writer: writer.image("/image", START_NS, image, **fields)), Frame)[0].images[0]


@pytest.mark.parametrize(
    ("image", "fields"),
    [
        (np.pad(GREY, ((0, 0), (0, 5))), {"width": 32}),
        (np.dstack([GREY] * 3), {"encoding": "bgr8"}),
        (np.dstack([GREY] * 4), {"encoding": "RGBA8"}),
        (GREY.astype("<u2") << 8, {"encoding": "mono16"}),
        ((GREY.astype("<u2") << 4).astype(">u2"), {"encoding": "mono16", "is_bigendian": 1}),
        (np.dstack([0 * GREY, GREY]), {"encoding": "yuv422"}),
        (np.dstack([GREY, 0 * GREY]), {"encoding": "yuv422_yuy2"}),
        (np.vstack([GREY, GREY[:12]]), {"encoding": "nv21", "height": 24}),
    ],
)
def test_encodings_and_strides(bag, image, fields):
    assert_array_equal(first_image(bag, image, **fields), GREY)


@pytest.mark.parametrize("encoding", ["rgb8", "bgr8", "bayer_rggb8", "bayer_bggr8", "bayer_gbrg8", "bayer_grbg8"])
def test_red_has_its_own_weight(bag, encoding):
    red = np.array([200 * (letter == "r") for letter in encoding.removeprefix("bayer_")[:-1]], np.uint8)
    image = np.tile(red.reshape(2, 2), (12, 16)) if len(red) == 4 else np.tile(red, (24, 32, 1))
    assert_allclose(first_image(bag, image, encoding=encoding), 60, atol=1)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"encoding": "xyz"}, "'xyz' is not read"), ({"height": 25}, "do not make"), ({"height": 2**30}, "megapixels")],
)
def test_unreadable_images_are_named(bag, fields, cause, caplog):
    with pytest.raises(InputError) as raised:
        first_image(bag, GREY, **fields)
    assert "/image, message 1" in (said := f"{caplog.text} {raised.value}") and cause in said


def images(*names):
    def write(writer):
        for name in names:
            if name.endswith("compressed"):
                data = {"format": "png", "data": cv2.imencode(".png", GREY)[1]}
                writer.write(name, "sensor_msgs/CompressedImage", header(START_NS) | data)
            else:
                writer.image(name, START_NS, GREY, encoding="16UC1" if "range" in name else "mono8")

    return write


@pytest.mark.parametrize(
    ("names", "options", "chosen"),
    [
        ("/rgb/image /right/image /stereo/disparity /left/image /range/image", "", "/left/image /right/image"),
        ("/c/color/raw /c/infra2/raw /c/infra1/raw /c/depth/raw", "", "/c/infra1/raw /c/infra2/raw"),
        ("/color/image /depth/image", "", "/color/image"),
        ("/cam0/raw/compressed /cam0/raw /cam1/raw /cam1/raw/compressed", "", "/cam0/raw /cam1/raw"),
        ("/s_r/compressed /s_l/compressed", "", "/s_l/compressed /s_r/compressed"),
        ("/front /down /up", "cam0=down CAM1=/front", "/down /front"),
        ("/a/left /a/right /b/left /b/right", "cam0=/b/left", "/b/left /b/right"),
        ("/left /right", "cam1=none", "/left"),
    ],
)
def test_the_cameras_are_found_among_their_extras(bag, names, options, chosen):
    recording = bag(images(*names.split()), *options.split())
    assert [recording.topics.topic(name).name for name in recording.camera_names] == chosen.split()
    assert_array_equal(read(recording, Frame)[0].images[-1], GREY)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", r"cam0 could be any of /down \(1 messages\), /front .*--topic cam0="),
        ("cam0=/back", "/back has no message in it. Name one of /down"),
        ("imu=/front", "/front is a sensor_msgs/msg/Image"),
        ("lidar=/x", "one of: cam0"),
        ("cam0=/down cam1=/down", "both cameras"),
    ],
)
def test_a_doubtful_topic_lists_the_candidates(bag, options, cause):
    with pytest.raises(InputError, match=cause):
        read(bag(images("/front", "/down"), *options.split()), Frame)


def test_a_calibrations_topic_yields_to_the_users(bag):
    for options, chosen in ((), "/down"), (("cam0=/front",), "/front"):
        recording = bag(images("/front", "/down"), *options)
        recording.topics.suggest({"cam0": "/down", "imu0": "/absent"})
        assert recording.topics.topic("cam0").name == chosen


def test_gyro_and_accelerometer_on_topics_of_their_own(bag):
    def write(writer):
        for index in range(21):
            writer.imu(imu(index, accel=(0, 0, 0)), "/gyro/sample")
            if index % 4 == 0:
                writer.imu(imu(index, gyro=(0, 0, 0), accel=(0.01 * index, 0, 9.8)), "/accel/sample")

    samples = read(bag(write), ImuSample)
    assert_allclose([each.accel[0] for each in samples], 0.01 * np.arange(21))
    assert_array_equal(samples[7].gyro, [0.01, 0.02, 0.03])


def test_disorder_repeats_and_nans_are_mended_and_said(bag, caplog):
    samples = [imu(index) for index in (0, 2, 1, 3, 3, 5, 6)] + [imu(7, gyro=(np.nan, 0, 0))]
    found = read(bag(lambda writer: writer.samples(samples)), ImuSample)
    assert [(each.time_ns - START_NS) // STEP_NS for each in found] == [0, 1, 2, 3, 5, 6]
    for words in "/imu0, message 3: 1 message out of time order", "repeated stamp", "non-finite":
        assert words in caplog.text


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        ([imu(index, accel=(0, 0, 990)) for index in range(9)], "/imu0: the acceleration is about 990.*mg or cm"),
        ([imu(index, gyro=(90, 0, 0)) for index in range(9)], "deg/s"),
        ([imu(0)] * 9, "each header's stamp"),
    ],
)
def test_a_wrong_imu_is_refused(bag, samples, cause):
    with pytest.raises(InputError, match=cause):
        read(bag(lambda writer: writer.samples(samples)), ImuSample)


def other_sensors(writer):
    writer.samples(map(imu, range(9)))
    for index in range(2):
        stamp, pose = header(imu(index).time_ns), {"position": xyz([index, 2, 3]), "orientation": xyz([0, 0, 0.6, 0.8])}
        place = {"latitude": 47.0, "longitude": 8.0, "altitude": 400.0, "status": {"status": index - 1}}
        spread = {"position_covariance": np.diag([4, 4, 9]), "position_covariance_type": 2}
        writer.write("/fix", "sensor_msgs/NavSatFix", stamp | place | spread)
        writer.write("/static_pressure", "sensor_msgs/FluidPressure", stamp | {"fluid_pressure": 96000.0})
        writer.write("/diff_pressure", "sensor_msgs/FluidPressure", stamp | {"fluid_pressure": 12.0})
        writer.write("/ground_truth", "geometry_msgs/PoseStamped", stamp | {"pose": pose})
        writer.write("/slam", "nav_msgs/Odometry", stamp | {"pose": {"pose": pose}})


@pytest.mark.parametrize("form", ["bag", "db3"])
def test_gps_pressure_and_poses(bag, form):
    recording = bag(other_sensors, form=form)
    none, fix = read(recording, GpsSample)
    assert (none.fix_type, fix.fix_type, fix.horizontal_accuracy_m, fix.vertical_accuracy_m) == (0, 3, 2, 3)
    assert [each.pressure_pa for each in read(recording, BaroSample)] == [96000] * 2
    assert_allclose(recording.truth().quaternions[0], [0.8, 0, 0, 0.6])
    assert not read(recording, ExternalPose) and not len(recording.odometry_times_ns)
    named = open_recording(recording.path, ["odom0=/slam", "truth=none"])
    assert_array_equal(read(named, ExternalPose)[1].position, [1, 2, 3])
    assert named.truth() is None


def rig(image, links=(), frames=("left", "right"), **extra):
    def write(writer):
        writer.samples(map(imu, range(9)))
        for side, frame, shift in zip(("left", "right"), frames, (0, -2.5), strict=True):
            writer.image(f"/{side}/{image}", START_NS, GREY)
            lens = {"k": [30, 0, 16, 0, 31, 12, 0, 0, 1], "d": [-0.1, 0, 0, 0, 0], "distortion_model": "plumb_bob"}
            stereo = {"r": np.eye(3), "p": [25, 0, 15, shift, 0, 25, 11, 0, 0, 0, 1, 0], "width": 32, "height": 24}
            writer.write(f"/{side}/camera_info", "sensor_msgs/CameraInfo", header(0, frame) | lens | stereo | extra)
        for parent, child, place, yaw_deg in links:
            turn = Rotation.from_euler("z", yaw_deg, degrees=True).as_quat()
            link = {"child_frame_id": child, "transform": {"translation": xyz(place), "rotation": xyz(turn)}}
            writer.write("/tf_static", "tf2_msgs/TFMessage", {"transforms": [header(0, parent) | link]})

    return write


@pytest.mark.parametrize("form", ["bag", "mcap"])
def test_camera_info_and_static_transforms_make_the_calibration(bag, form):
    links = ("base", "imu", (1, 0, 0), 90), ("/base", "left", (1, 0.5, 0), 90), ("left", "right", (0.2, 0, 0), 0)
    calibration = bag(rig("image_raw", links), form=form).calibration
    assert not calibration.unposed and calibration.cameras[1].intrinsics == (30, 31, 16, 12)
    assert_allclose(
        [each.imu_from_camera[:3, 3] for each in calibration.cameras], [[0.5, 0, 0], [0.7, 0, 0]], atol=1e-9
    )


def test_rectified_images_take_p_and_no_transform_leaves_the_imu_to_be_asked_for(bag):
    calibration = bag(rig("image_rect", frames=("left", "left"))).calibration
    right = calibration.cameras[1]
    assert right.intrinsics == (25, 25, 15, 11) and not any(right.distortion) and "/tf_static" in calibration.unposed
    assert_allclose(right.imu_from_camera[:3, 3], [0.1, 0, 0])


def test_binning_and_a_blank_camera_info(bag):
    camera = bag(rig("image_raw", binning_x=2, binning_y=2)).calibration.cameras[0]
    assert (camera.width, camera.intrinsics[0]) == (16, 15)
    with pytest.raises(InputError, match=r"/left/camera_info is absent or blank.*--set calibration="):
        bag(rig("image_raw", k=np.zeros(9))).own_cameras()
