"""Run by the Python that has ROS's own rosbag: writes one short flight into a folder, in each way that rosbag can."""

import shutil
import sys
from pathlib import Path

import rosbag
from genpy import Time
from rosbag.rosbag_main import rosbagmain
from sensor_msgs.msg import Image, Imu

START_NS, STEP_NS, COUNT, FRAME_EVERY = 1_700_000_000 * 10**9, 5_000_000, 200, 10


def written(path, compression="none", indices=range(COUNT)):
    """Each sample holds its number, and reaches the recorder 3 ms after its stamp."""
    path.parent.mkdir(exist_ok=True)
    bag = rosbag.Bag(path, "w", compression, chunk_threshold=8000)
    for index in indices:
        messages = {"/imu": Imu()}
        messages["/imu"].angular_velocity.x, messages["/imu"].linear_acceleration.z = index / 1000, 9.8
        if index % FRAME_EVERY == 0:
            messages["/image_raw"] = Image(height=24, width=32, step=32, encoding="mono8", data=bytes([index]) * 768)
        for topic, message in messages.items():
            message.header.stamp = Time(0, START_NS + index * STEP_NS)
            bag.write(topic, message, Time(0, START_NS + index * STEP_NS + 3_000_000))
    return bag


def killed(path, compression):
    """What is on the disk before the bag is closed."""
    path.parent.mkdir()
    with written(unclosed := path.parent.with_suffix(".bag"), compression) as bag:
        bag._file.flush()
        shutil.copy(unclosed, path)
    unclosed.unlink()


def command(*words):
    try:
        rosbagmain(["rosbag", *map(str, words)])
    except SystemExit as stop:
        assert not stop.code


out = Path(sys.argv[1])
for method in "none", "bz2", "lz4":
    written(out / method / "a.bag", method).close()
    killed(out / f"killed-{method}/a.bag.active", method)
for part in range(12):
    written(out / f"split/a_{part}.bag", "lz4", range(part * COUNT // 12, (part + 1) * COUNT // 12)).close()
command("compress", "--quiet", "--lz4", shutil.copytree(out / "none", out / "compress") / "a.bag")
command("decompress", "--quiet", shutil.copytree(out / "bz2", out / "decompress") / "a.bag")
command("reindex", "--quiet", shutil.copytree(out / "killed-none", out / "reindex") / "a.bag.active")
(out / "filter").mkdir()
command("filter", out / "lz4/a.bag", out / "filter/a.bag", "True")
written(out / "append/a.bag", "bz2", range(COUNT // 2)).close()
with rosbag.Bag(out / "append/a.bag", "a") as first, rosbag.Bag(out / "none/a.bag") as whole:
    for each in whole.read_messages(start_time=Time(0, START_NS + COUNT // 2 * STEP_NS)):
        first.write(*each)
