"""Bags from ROS's own rosbag and from the mcap library, with their usual options."""

import subprocess
from pathlib import Path

import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, IndexType, Writer

from drivers.recordings.opening import open_recording
from drivers.samples import Frame, ImuSample
from tests.recordings.moving import START_NS
from tests.recordings.test_bags import data_file, flight, read
from tools.bench.bags import writing_bag

SYSTEM_PYTHON = Path("/usr/bin/python3")
WRITTEN = [(START_NS + index * 5_000_000, index) for index in range(200)]


@pytest.fixture(scope="module")
def by_rosbag(tmp_path_factory):
    def run(*words):
        return subprocess.run([SYSTEM_PYTHON, "-I", *words], capture_output=True, text=True, timeout=120)

    if not SYSTEM_PYTHON.exists() or run("-c", "import rosbag, roslz4, sensor_msgs").returncode:
        pytest.skip("ROS's rosbag is absent: apt-get install python3-rosbag python3-sensor-msgs")
    done = run(Path(__file__).with_name("rosbag_script.py"), folder := tmp_path_factory.mktemp("rosbag"))
    assert not done.returncode, done.stderr
    return folder


def numbered(path):
    recording = open_recording(path)
    imu = [(each.time_ns, round(1000 * each.gyro[0])) for each in read(recording, ImuSample)]
    return imu, [(each.time_ns, each.images[0][-1, -1]) for each in read(recording, Frame)]


@pytest.mark.parametrize("way", ["none", "bz2", "lz4", "split", "compress", "decompress", "filter", "append"])
def test_a_bag_that_rosbag_closed_is_read_whole(by_rosbag, caplog, way):
    assert numbered(by_rosbag / way) == (WRITTEN, WRITTEN[::10]) and not caplog.text


@pytest.mark.parametrize("way", ["killed-none", "killed-bz2", "killed-lz4", "reindex"])
def test_a_killed_rosbag_loses_at_most_its_last_chunk(by_rosbag, caplog, way):
    imu, frames = numbered(by_rosbag / way)
    assert imu == WRITTEN[: len(imu)] and frames == WRITTEN[::10][: len(frames)]
    assert len(imu) >= (200 if way == "killed-none" else 180) and len(frames) >= 18
    assert ("what it holds is used" in caplog.text) == way.startswith("killed")


@pytest.mark.parametrize(
    "options",
    [
        {"compression": CompressionType.ZSTD},
        {"compression": CompressionType.LZ4, "chunk_size": 2000, "enable_data_crcs": True},
        {"compression": CompressionType.NONE, "enable_crcs": False},
        {"use_chunking": False, "index_types": IndexType.NONE, "use_statistics": False, "use_summary_offsets": False},
    ],
    ids=["zstd", "lz4", "plain", "fastwrite"],
)
def test_the_mcap_librarys_presets(tmp_path, caplog, options):
    with writing_bag(tmp_path / "a", "mcap") as bag:
        bag.samples(flight())
    with data_file(tmp_path / "a").open("rb") as source, (tmp_path / "b.mcap").open("wb") as file:
        reader, writer, channels = make_reader(source), Writer(file, **options), {}
        writer.start("ros2")
        writer.add_attachment(0, 0, "notes.txt", "text/plain", b"windy")
        for schema, channel, message in reader.iter_messages():
            if channel.id not in channels:
                kind = writer.register_schema(schema.name, schema.encoding, schema.data)
                channels[channel.id] = writer.register_channel(channel.topic, channel.message_encoding, kind)
            writer.add_message(channels[channel.id], message.log_time, message.data, message.publish_time)
        writer.finish()
    imu, frames = numbered(tmp_path / "b.mcap")
    assert (imu, frames) == numbered(tmp_path / "a") and (len(imu), len(frames)) == (40, 4) and not caplog.text
