"""The same data gives the same samples, whether it comes from a folder, a zip, a bag or a camera."""

import shutil
from dataclasses import astuple
from types import SimpleNamespace

import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_equal

from companion.config.loading import load_config
from companion.replay.inputs import posed_cameras
from drivers.cameras.folder import FolderCamera
from drivers.cameras.video import Video
from drivers.files.pixels import GreyConverter, is_side_by_side
from drivers.recordings.opening import open_recording
from drivers.samples import Calibration, CameraCalibration, Frame, ImuSample
from tests.properties.seeded import seeded
from tests.recordings.moving import IMU, START_NS, folder_of
from tools.bench.bags import header, writing_bag

CAMERA = CameraCalibration(16, 12, (20, 20, 8, 6), "radtan", (0,) * 4, np.eye(4))
ENCODINGS = {1: "mono", 3: "bgr", 4: "bgra"}


def stored(parent, imu, images, form, is_compressed):
    """As a folder, its zip, and a bag."""
    folder = folder_of(parent / "flight", imu0=imu, cam0=[(time_ns, [f"{time_ns}.png"]) for time_ns, _ in images])
    (folder / "mav0/cam0/data").mkdir()
    with writing_bag(parent / "bag", form) as bag:
        for time_ns, row in imu:
            bag.imu(ImuSample(time_ns, row[:3], row[3:]))
        for time_ns, image in images:
            (folder / f"mav0/cam0/data/{time_ns}.png").write_bytes(encoded := cv2.imencode(".png", image)[1])
            if is_compressed:
                bag.write(
                    "/image/compressed",
                    "sensor_msgs/CompressedImage",
                    header(time_ns) | {"format": "png", "data": encoded},
                )
            else:
                bag.image("/image", time_ns, image, encoding=f"{ENCODINGS[image.shape[2]]}{8 * image.itemsize}")
    shutil.make_archive(folder, "zip", folder)
    return folder, parent / "flight.zip", parent / "bag"


@seeded(14)
@given(
    channels=st.sampled_from([1, 3, 4]),
    bits=st.sampled_from([8, 10, 12, 16]),
    is_pair=st.booleans(),
    form=st.sampled_from(["bag", "db3", "mcap"]),
    is_compressed=st.booleans(),
    per_g=st.sampled_from([1, 9.80665]),
    leap_s=st.sampled_from([0, 3, -1_600_000_000]),
)
def test_pixels_stamps_and_units_take_one_path(
    tmp_path_factory, channels, bits, is_pair, form, is_compressed, per_g, leap_s
):
    pixels = np.random.default_rng(bits).integers(0, 2**bits, (2, 12, 32 if is_pair else 16, channels))
    images = list(zip((START_NS, START_NS + 10**8), pixels.astype(np.uint8 if bits == 8 else np.uint16), strict=True))
    imu = [
        (t + leap_s * 10**9 * (20 <= n < 30), [*row[:3], *np.divide(row[3:], per_g)])
        for n, (t, row) in enumerate(IMU[:80])
    ]
    paths, read = stored(tmp_path_factory.mktemp("containers"), imu, images, form, is_compressed), []
    for recording in map(open_recording, paths):
        cameras = posed_cameras(recording, load_config(), Calibration((CAMERA,) * (1 + is_pair)))
        read.append(list(recording.samples(cameras)))
    for other in read[1:]:
        assert_equal(list(map(astuple, other)), list(map(astuple, read[0])))
    frame = next(each for each in read[0] if isinstance(each, Frame))
    assert len(read[0]) == 82 - 10 * bool(leap_s) and np.max(frame.images) > 200
    video = Video(1 + is_pair)
    live = [video.captures(GreyConverter().grey(images[0][1]), None, 0) for _ in range(4)][-1]
    assert_equal(live[0].images, frame.images)
    clock = SimpleNamespace(now_ns=START_NS, boot_offset_ns=0, from_boot=int)
    assert_equal(FolderCamera(paths[0]).read(clock).images[0], np.hstack(frame.images))


def test_a_pair_is_told_from_a_wide_single_image():
    assert all(is_side_by_side(*size) for size in ((1280, 480), (2560, 720), (1696, 800), (1600, 800)))
    assert not any(is_side_by_side(*size) for size in ((640, 480), (1920, 1080), (2560, 1080), (1281, 480)))
