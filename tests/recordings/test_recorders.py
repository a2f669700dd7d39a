"""Bags as ROS's recorders, RealSense's, MAVROS and PX4's bridge leave them."""

import shutil
import sqlite3

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from companion.replay.inputs import check_imu
from drivers.errors import InputError
from drivers.recordings.opening import open_recording
from drivers.samples import AttitudeSample, BaroSample, GpsSample, ImuSample, LandedSample, LandedState, RangeSample
from tests.mavlink.desk import only
from tests.recordings.folders import STORED
from tests.recordings.mavros import FLU, write_mavros
from tests.recordings.moving import IMU, START_NS, gps_rows, pose_rows, values
from tools.bench.bags import header, writing_bag, xyz

GREY = np.arange(24 * 32).reshape(24, 32).astype(np.uint8)
SPLIT = STORED / "rosbag_record"  # by `rosbag record --split --duration=2 --lz4 -o flight` of ROS 1.15


def unused(recording):
    return {each.source: " ".join(each.notes) for each in recording.contents() if not each.sensor}


def test_the_dated_parts_of_a_split_recording_are_one_bag(tmp_path, caplog):
    recording = open_recording(SPLIT)
    assert [each.gyro[0] for each in recording.imu()] == [index / 1000 for index in range(100)]
    assert recording.frame_count == 10 and recording.image_size("cam0") == (32, 24) and not caplog.text
    [part] = SPLIT.glob("*_1.bag")
    assert "give their folder" in " ".join(unused(open_recording(part)).values())
    shutil.copy(part, shutil.copytree(SPLIT, tmp_path / "two") / "flight_2030-01-01-00-00-00_1.bag")
    with pytest.raises(InputError, match="several bags"):
        open_recording(tmp_path / "two")


@pytest.mark.parametrize(
    "names",
    [
        ["a.bag", "b:a.orig.bag"],
        ["a.bag.active", "b:a.bag.orig.active"],
        ["0_a_2030_01_01-10_00_00.bag", "1_a_2030_01_01-10_00_02.bag"],
    ],
)
def test_backups_are_passed_over_and_parts_may_be_numbered_in_front(tmp_path, names):
    for name, part in zip(names, sorted(SPLIT.iterdir())[1:], strict=False):
        shutil.copy(part, tmp_path / name.removeprefix("b:"))
    alone = len(list(open_recording(sorted(SPLIT.iterdir())[1]).imu()))
    assert len(list(open_recording(tmp_path).imu())) == (alone if names[1].startswith("b:") else 100)


def test_a_compressed_chunk_that_was_never_closed_gives_its_messages(tmp_path):
    data = bytearray((part := sorted(SPLIT.iterdir())[1]).read_bytes())
    frame = data.index(b"\x04\x22\x4d\x18")
    del data[frame + int.from_bytes(data[frame - 4 : frame], "little") :]
    data[frame - 4 : frame] = bytes(4)
    (tmp_path / "a.bag.active").write_bytes(data)
    assert len(list(open_recording(tmp_path).imu())) == len(list(open_recording(part).imu())) > 0


def test_a_ros_2_recording_by_the_realsense_sdk(caplog):
    """Recorded by librealsense 2.59 from a software device, to which these lenses, poses and stamps were given."""
    recording = open_recording(STORED / "realsense.db3.zstd")
    left, right = recording.calibration.cameras
    assert left.intrinsics == (50, 50, 32, 24)
    assert_allclose(left.imu_from_camera[:3], [[0, -1, 0, -0.005], [1, 0, 0, 0.005], [0, 0, 1, 0.012]], atol=1e-6)
    assert_allclose(right.imu_from_camera[:3, 3], [-0.005, 0.055, 0.012], atol=1e-6)
    assert [each.time_ns - START_NS for each in recording.imu()] == [5_000_000 * index for index in range(21)]
    frames = [
        (each.time_ns - START_NS, [image[0, 0] for image in each.images])
        for each in recording.frames(recording.own_cameras())
    ]
    assert frames == [(5_000_000 * index, [index + 1, index + 2]) for index in (0, 10, 20)] and not caplog.text


def write_viewer(path, tail):
    with writing_bag(path, "bag") as bag:
        streams = {"0/Infrared_1": 0, "0/Infrared_2": -0.05, "0/Depth_0": 0, "1/Color_0": 0.015}
        for name, shift in (streams | {"2/Gyro_0": -0.005, "2/Accel_0": -0.005}).items():
            pose = {"translation": xyz([shift, 0, 0]), "rotation": xyz([0, 0, 0, -1])}
            bag.write(f"/device_0/sensor_{name}/tf/0", "geometry_msgs/Transform", pose)
        for name in streams:
            lens = {"k": [30, 0, 16, 0, 30, 12, 0, 0, 1], "d": [0.1, 0, 0, 0, 0], "distortion_model": "Brown Conrady"}
            bag.write(
                f"/device_0/sensor_{name}/info/camera_info",
                "sensor_msgs/CameraInfo",
                lens | {"width": 32, "height": 24},
            )
            bag.image(f"/device_0/sensor_{name}/image/data", START_NS, GREY, tail, encoding="8UC1")
        for time_ns, row in IMU[:9]:
            bag.imu(ImuSample(time_ns, row[:3], [0] * 3), "/device_0/sensor_2/Gyro_0/imu/data")
            bag.imu(ImuSample(time_ns, [0] * 3, row[3:]), "/device_0/sensor_2/Accel_0/imu/data")
    return open_recording(path)


def test_a_ros_1_recording_by_the_realsense_viewer(tmp_path, caplog):
    recording = write_viewer(tmp_path / "a.bag", tail=bytes(4))
    cameras = recording.own_cameras()
    assert_allclose([each.imu_from_camera[0, 3] for each in cameras.values()], [-0.005, 0.045])
    assert cameras["cam1"].distortion == (0.1, 0, 0, 0, 0) and not caplog.text
    assert_array_equal(next(recording.frames(cameras)).images, [GREY, GREY])
    assert "--topic can name it as cam0" in unused(recording)["/device_0/sensor_1/Color_0/image/data"]
    with pytest.raises(InputError, match=r"sensor_msgs/msg/Image, and its known fields leave 40 over.*Likely causes"):
        write_viewer(tmp_path / "b.bag", tail=bytes(40)).own_cameras()


@pytest.mark.parametrize("has_raw_gps", [False, True])
def test_a_mavros_bag_needs_no_option(tmp_path, caplog, has_raw_gps):
    recording = open_recording(write_mavros(tmp_path / "a.bag", seconds=3, has_raw_gps=has_raw_gps))
    samples = list(recording.samples())
    assert_allclose([each.accel for each in only(ImuSample, samples)], values(IMU[:300])[:, 3:] @ FLU)
    rotations = Rotation.from_quat(values(pose_rows()[:30])[:, 3:], scalar_first=True).as_matrix()
    assert_allclose([each.ned_from_imu for each in only(AttitudeSample, samples)], rotations @ FLU, atol=1e-9)
    fix, true = only(GpsSample, samples)[3], gps_rows()[3][1]
    assert_allclose(
        [fix.altitude_m, *fix.velocity_ned], [true[2] + 45 * (not has_raw_gps), *true[3:5], np.nan], atol=0.02
    )
    assert recording.has_ellipsoid_heights != has_raw_gps and not caplog.text
    assert only(LandedSample, samples)[0].state == LandedState.IN_AIR
    assert "/mavros/global_position/global" in unused(recording)


def test_the_autopilots_estimate_serves_as_a_fix_if_there_is_no_other_and_is_said_to(tmp_path, caplog):
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        bag.write("/mavros/global_position/global", "sensor_msgs/NavSatFix", header(START_NS) | {"latitude": 47})
    assert [each.latitude_deg for each in open_recording(tmp_path / "a.bag").samples()] == [47]
    assert "the autopilot's own estimate" in caplog.text


def test_an_orientation_is_an_attitude_only_beside_mavros_or_if_named(tmp_path):
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        for time_ns, _ in IMU[:9]:
            bag.imu(ImuSample(time_ns, [0.1, 0, 0], [0, 0, 9.8]), "/imu/data", orientation=xyz([0, 0, 0, 1]))
    assert not only(AttitudeSample, open_recording(tmp_path / "a.bag").samples())
    attitude = only(AttitudeSample, open_recording(tmp_path / "a.bag", ["att0=/imu/data"]).samples())[0]
    assert_allclose(attitude.ned_from_imu, [[0, 1, 0], [1, 0, 0], [0, 0, -1]], atol=1e-9)


SAMPLED = "uint64 timestamp\nuint64 timestamp_sample\n"
# Only what is read has its name. The sizes are those of PX4 1.15.
PX4 = {
    "sensor_combined": (
        "SensorCombined",
        "uint64 timestamp # in us\nint32 INVALID = 7\nfloat32[3] gyro_rad\nuint32[2] a\n"
        "float32[3] accelerometer_m_s2\nuint8[8] b",
        {"gyro_rad": [0.25, 0, 0], "accelerometer_m_s2": [0, 0, -9.75]},
    ),
    "vehicle_attitude": ("VehicleAttitude", SAMPLED + "float32[4] q\nuint8[17] a", {"q": [0, 0, 0, 1]}),
    "vehicle_gps_position": (
        "SensorGps",
        SAMPLED + "uint32 a\nfloat64 latitude_deg\nfloat64 longitude_deg\nfloat64 altitude_msl_m\nfloat64[2] b\n"
        "uint8 fix_type\nfloat32 eph\nfloat32 epv\nfloat32 hdop\nfloat32[6] c\nfloat32 vel_n_m_s\nfloat32 vel_e_m_s\n"
        "float32 vel_d_m_s\nfloat32 d\nbool vel_ned_valid\nint32 e\nuint64 f\nuint8 satellites_used\nuint8[22] g",
        {
            "latitude_deg": 47,
            "altitude_msl_m": 11,
            "fix_type": 3,
            "vel_e_m_s": 2,
            "vel_ned_valid": True,
            "satellites_used": 9,
        },
    ),
    "vehicle_land_detected": (
        "VehicleLandDetected",
        "uint64 timestamp\nuint8[3] a\nbool landed\nuint8[8] b",
        {"landed": True},
    ),
    "distance_sensor": (
        "DistanceSensor",
        "uint64 timestamp\nuint32 a\nfloat32 min_distance\nfloat32 max_distance\nfloat32 current_distance\nfloat32 b\n"
        "int8 signal_quality\nuint8 c\nfloat32[6] d\nuint8 orientation",
        {"max_distance": 9, "current_distance": 2.5, "signal_quality": -1, "orientation": 25},
    ),
    "vehicle_air_data": ("VehicleAirData", SAMPLED + "float32 baro_pressure_pa", {"baro_pressure_pa": 96000}),
}


def write_px4(path, form, topics=PX4):
    with writing_bag(path, form) as bag:
        for name, (kind, definition, fields) in topics.items():
            bag.define(f"px4_msgs/{kind}", definition)
            for time_ns, _ in IMU[:9]:
                bag.write(f"/fmu/out/{name}", f"px4_msgs/{kind}", {"timestamp": time_ns // 1000, **fields})
    return path


@pytest.mark.parametrize("form", ["mcap", "db3", "db3 of Humble"])
def test_px4s_topics_with_and_without_their_definitions(tmp_path, caplog, form):
    path, is_defined = write_px4(tmp_path / "a", form.split()[0]), "Humble" not in form
    if not is_defined:
        database = sqlite3.connect(path / "a.db3")
        database.execute("DROP TABLE message_definitions")
        database.close()
    samples = list((recording := open_recording(path)).samples())
    imu, fix = only(ImuSample, samples)[1], only(GpsSample, samples)[0]
    assert (imu.time_ns, imu.gyro[0], imu.accel[2]) == (IMU[1][0], 0.25, -9.75)
    assert (fix.latitude_deg, fix.altitude_m, fix.velocity_ned[1], fix.fix_type, fix.satellites) == (47, 11, 2, 3, 9)
    assert_allclose(only(AttitudeSample, samples)[0].ned_from_imu, np.diag([-1, -1, 1]))
    assert only(LandedSample, samples)[0].state == LandedState.ON_GROUND
    assert only(RangeSample, samples)[0].distance_m == 2.5 and not caplog.text
    assert [each.pressure_pa for each in only(BaroSample, samples)] == [96000] * 9 * is_defined
    assert is_defined or "the bag does not define it" in unused(recording)["/fmu/out/vehicle_air_data"]


def test_a_bag_with_no_imu_that_is_read_says_what_it_has(tmp_path):
    path = write_px4(tmp_path / "a", "mcap", {"vehicle_imu": ("VehicleImu", SAMPLED, {})})
    with pytest.raises(InputError, match=r"no IMU is read.*/fmu/out/vehicle_imu \(9 of px4_msgs/VehicleImu\)"):
        check_imu(open_recording(path))


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["/vicon/quad/quad"], "/vicon/quad/quad"),
        (["/vicon/quad/quad", "/vicon/pad/pad"], None),
        (["/groundtruth/pose", "/groundtruth/odometry", "/vicon/quad"], "/groundtruth/odometry"),
    ],
)
def test_the_truth_is_found_by_its_name(tmp_path, names, chosen):
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        for name in names:
            bag.write(
                name, "nav_msgs/Odometry" if "odometry" in name else "geometry_msgs/PoseStamped", header(START_NS)
            )
    assert getattr(open_recording(tmp_path / "a.bag").topics.topic("truth"), "name", None) == chosen


def test_a_faulty_topic_that_nobody_asked_for_does_not_stop_the_rest(tmp_path, caplog):
    with writing_bag(path := tmp_path / "a.bag", "bag") as bag:
        for time_ns, row in IMU[:9]:
            bag.imu(ImuSample(time_ns, row[:3], row[3:]), "/mavros/imu/data")
            bag.write("/vicon/quad", "geometry_msgs/PoseStamped", {})
    recording = open_recording(path)
    assert len(list(recording.samples())) == 9 and recording.truth() is None
    assert "att0 is left out" in caplog.text and "truth is left out" in caplog.text
    with pytest.raises(InputError, match="repeated stamp"):
        open_recording(path, ["truth=/vicon/quad"]).truth()


@pytest.mark.parametrize("drift", [0, 0.01])
def test_a_transform_on_tf_counts_if_it_never_changes(tmp_path, drift):
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        bag.image("/image_raw", START_NS, GREY)
        lens = {"k": [30, 0, 16, 0, 30, 12, 0, 0, 1], "width": 32, "height": 24}
        bag.write("/camera_info", "sensor_msgs/CameraInfo", header(0, "camera") | lens)
        for index, (time_ns, row) in enumerate(IMU[:9]):
            bag.imu(ImuSample(time_ns, row[:3], row[3:]))
            pose = {"translation": xyz([0.1 + drift * (index == 4), 0, 0]), "rotation": xyz([0, 0, 0, 1])}
            link = header(time_ns, "imu") | {"child_frame_id": "camera", "transform": pose}
            bag.write("/tf", "tf2_msgs/TFMessage", {"transforms": [link]})
    assert bool(open_recording(tmp_path / "a.bag").calibration.unposed) == bool(drift)
