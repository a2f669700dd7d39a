"""A rangefinder's readings, in every form that is read."""

import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymavlink.dialects.v20 import common as mavlink
from rosbags.typesys import Stores, get_typestore

import companion
from companion.config.loading import load_for
from companion.replay import export, session
from drivers.errors import InputError
from drivers.flightlog.topics import LoggedPose
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.bags.decoding import Decoder
from drivers.recordings.bags.storage import Channel, Message
from drivers.recordings.opening import open_recording
from drivers.recordings.text.tum import read_tum
from drivers.samples import Calibration, ImuSample, RangeSample
from tests.mavlink.desk import MS, Desk, frame, only
from tests.recordings.logs import dataflash, tlog, ulog
from tests.sim.flights import fly
from tools.bench.bags import header, writing_bag, xyz

NAN, DOWN, AHEAD = math.nan, 25, 0
TIMES_US = range(10_000_000, 12_000_001, 10_000)
IMU = [ImuSample(1000 * each, np.zeros(3), np.array([0, 0, 9.8])) for each in TIMES_US]
STORED = Path(__file__).parents[1] / "flightlog/stored/version-2-range.mcap"


def ranges(path, *topics):
    return only(RangeSample, open_recording(path, topics).samples({}))


def distances(samples):
    return [each.distance_m for each in samples]


def test_the_link_takes_one_downward_sensor_and_its_valid_readings():
    desk = Desk(default_rates_hz={"HIGHRES_IMU": 250})

    def read(distance_cm, sensor=0, orientation=DOWN, quality=0, after_s=0.02):
        boot_ms = only(ImuSample, desk.run(after_s))[-1].time_ns // MS
        fields = boot_ms, 10, 1200, distance_cm, 0, sensor, orientation, 0
        desk.port.incoming += frame(mavlink.MAVLink_distance_sensor_message(*fields, signal_quality=quality))
        return distances(only(RangeSample, desk.autopilot.poll(desk.now_ns)))

    assert read(500, 2, AHEAD, after_s=0.2) == [] and read(321) == [3.21] and read(400, 1) == []
    assert_array_equal([read(10), read(1200), read(321, quality=1), read(321, quality=2)], [[NAN]] * 3 + [[3.21]])
    assert read(400, 1, after_s=0.4) == [4.0] and read(321) == []


@pytest.mark.parametrize("firmware", ["px4", "ardupilot"])
def test_it_is_requested_and_never_turned_off(firmware):
    desk = Desk(firmware=firmware, baud=57600)
    desk.run(8)
    assert desk.said("turning other streams off")
    assert desk.pixhawk.streams.rates_hz["DISTANCE_SENSOR"] == 20


def test_a_telemetry_log_of_the_simulated_pixhawk(tmp_path):
    samples = list(
        fly("step", duration_s=2, faults=[{"kind": "range_blocked", "start_s": 1, "distance_m": 0}]).autopilot_samples()
    )
    (path := tmp_path / "a.tlog").write_bytes(
        tlog(samples, default_rates_hz=dict.fromkeys(("HIGHRES_IMU", "DISTANCE_SENSOR"), np.inf))
    )
    read = distances(ranges(path))[-30:]
    assert_allclose(read, distances(only(RangeSample, samples))[-30:], atol=0.006)
    assert read[0] == pytest.approx(3, abs=0.1) and math.isnan(read[-1])


def test_a_px4_log(tmp_path):
    fields = ["f min_distance", "f max_distance", "f current_distance", "i signal_quality", "B orientation"]
    readings = (2.5, -1, DOWN), (2.5, 0, DOWN), (13, 100, DOWN), (7, 100, AHEAD), (3, 1, DOWN)
    topics = {
        "sensor_combined": (
            ["f gyro_rad[3]", "f accelerometer_m_s2[3]"],
            [(each, 0, 0, 0, 0, 0, -9.8) for each in TIMES_US],
        ),
        "distance_sensor": (
            fields,
            [(time_us, 0.1, 12, *each) for time_us, each in zip(TIMES_US, readings, strict=False)],
        ),
    }
    (path := tmp_path / "a.ulg").write_bytes(ulog(topics))
    assert_array_equal(distances(ranges(path)), [2.5, NAN, NAN, 3])


def test_an_ardupilot_log(tmp_path):
    imu = "Qffffff", "TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ", [(each, 0, 0, 0, 0, 0, -9.8) for each in TIMES_US]
    readings = [(0, 7, 4, AHEAD, -1), (1, 2.5, 4, DOWN, -1), (2, 9, 4, DOWN, -1), (1, 40, 3, DOWN, -1)]
    readings += [(1, 2.5, 4, DOWN, 0), (1, 2.5, 1, DOWN, -1), (1, 3, 4, DOWN, 80)]
    rows = [(time_us, *each) for time_us, each in zip(TIMES_US, readings, strict=False)]
    path = tmp_path / "a.bin"
    path.write_bytes(dataflash({"IMU": imu, "RFND": ("QBfBBb", "TimeUS,Instance,Dist,Stat,Orient,Quality", rows)}))
    assert_array_equal(distances(ranges(path)), [2.5, NAN, NAN, 3])
    path.write_bytes(dataflash({"IMU": imu, "RFND": ("Qff", "TimeUS,Dist1,Dist2", [(TIMES_US[0], 1, 2)])}))
    assert not ranges(path)


def test_an_asl_folder_keeps_the_mounting_and_refuses_other_units(tmp_path):
    mount = np.array([[1.0, 0, 0, 0.1], [0, -1, 0, 0], [0, 0, -1, -0.05], [0, 0, 0, 1]])
    with AslWriter(tmp_path, Calibration(())) as writer:
        for sample in *IMU, *(RangeSample(IMU[row].time_ns, each, mount) for row, each in enumerate([2.5, NAN, 0, -1])):
            writer.write(sample)
    assert_array_equal(distances(read := ranges(tmp_path)), [2.5, NAN, NAN, NAN])
    assert_allclose(read[0].imu_from_sensor, mount)
    (tmp_path / "mav0/range0/sensor.yaml").unlink()
    assert ranges(tmp_path)[0].imu_from_sensor is None
    for title, value, cause in ("distance", 2500, "must be in metres"), ("distance [cm]", 250, "in cm"):
        (tmp_path / "mav0/range0/data.csv").write_text(f"#timestamp [ns],{title}\n{IMU[0].time_ns},{value}\n")
        with pytest.raises(InputError, match=cause):
            ranges(tmp_path)


@pytest.mark.parametrize("form", ["bag", "mcap"])
def test_a_bag_with_and_without_its_transform(tmp_path, form, caplog):
    def written(topics, has_transform=False):
        with writing_bag(path := tmp_path / f"{len(topics)}.{form}", form) as writer:
            writer.samples(IMU)
            for topic in topics:
                for sample, distance in zip(IMU, [2.5, np.inf, 12, 0.05], strict=False):
                    fields = {"min_range": 0.1, "max_range": 12, "range": distance}
                    writer.write(topic, "sensor_msgs/Range", header(sample.time_ns, "lidar") | fields)
            if has_transform:
                pose = {"translation": xyz([0.1, 0, 0]), "rotation": xyz([0, math.sin(0.7), 0, math.cos(0.7)])}
                link = header(0, "imu") | {"child_frame_id": "lidar", "transform": pose}
                writer.write("/tf_static", "tf2_msgs/TFMessage", {"transforms": [link]})
        return path

    read = ranges(written(["/lidar", "/sonar_front"]))
    assert_array_equal(distances(read), [2.5, NAN, NAN, NAN])
    assert_allclose(read[0].imu_from_sensor[:3, 2:], [[0, 0], [0, 0], [-1, 0]])
    mount = ranges(written(["/lidar"], has_transform=True))[0].imu_from_sensor
    assert_allclose(mount[:3, 2:].T, [[math.cos(1.4), 0, -math.sin(1.4)], [0.1, 0, 0]], atol=1e-9)
    several = written(["/a", "/b", "/c"])
    assert not ranges(several) and "--topic range0=TOPIC" in caplog.text
    assert len(ranges(several, "range0=/b")) == 4


def test_a_range_message_of_a_later_ros_2_has_a_variance_after_it():
    store = get_typestore(Stores.ROS2_JAZZY)
    types, kind = store.types, "sensor_msgs/msg/Range"
    for name in "", "ab", "abc", "lidar":
        stamped = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](1, 2), name)
        data = store.serialize_cdr(types[kind](stamped, 1, 0.1, 0.2, 12, 2.5, 0.01), kind)
        assert Decoder(Path("a.mcap")).decode(Message(Channel("/range", kind, False), bytes(data))).range == 2.5


def test_a_flight_log_replays_exports_and_drops_it(tmp_path):
    log = open_recording(STORED)
    session.replay(log, load_for(log, [], []), tmp_path)
    logged = [each for each in log.outputs() if isinstance(each, LoggedPose)]
    assert len(logged) > 10 and np.median(distances(ranges(STORED))) == pytest.approx(3, abs=0.1)
    assert_allclose(read_tum(tmp_path / "trajectory.tum").positions[-1], logged[-1].position, atol=0.02)
    assert "Range" in (tmp_path / "report.html").read_text()
    export.export(log, "asl", tmp_path)
    assert distances(ranges(tmp_path / "asl")) == distances(ranges(STORED))
    with companion.open_recording(STORED, drop=["range"]) as recording:
        assert not only(RangeSample, recording)
