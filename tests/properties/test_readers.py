"""However a file is saved it reads the same, and however it is damaged it gives sound samples or an InputError."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from drivers.errors import InputError
from drivers.recordings.bags.storage import MAX_BLOCK_BYTES, ZSTD_MARK, McapFile, Ros1File, SqliteFile
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.opening import open_recording
from drivers.recordings.orientations import checked_track
from drivers.recordings.text.tables import Columns, Table
from drivers.recordings.text.tum import read_tum, track_table, write_tum
from drivers.samples import Frame, ImuSample, Trajectory
from tests.properties.seeded import DAMAGE, damaged, seeded
from tests.recordings.folders import STORED, copy_flight
from tests.recordings.mavros import write_mavros
from tests.recordings.moving import IMU, pose_rows, table
from tests.recordings.test_layouts import write_basalt, write_uzh, write_vins
from tests.recordings.test_recorders import write_px4, write_viewer
from tools.bench.bags import writing_bag

NUMBERS = st.floats(-1e6, 1e6)
STAMPS = st.lists(st.integers(10**18, 10**18 + 10**10), min_size=2, max_size=12, unique=True)
POSES, MEASURED = pose_rows()[:40], [ImuSample(time_ns, row[:3], row[3:]) for time_ns, row in IMU[:400]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@seeded(60)
@given(
    stamps=STAMPS,
    values=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=12, max_size=12),
    marks=st.sampled_from([",.", ";.", ";,", "\t,", "\t.", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Flug über dem Feld"]]),
    case=st.sampled_from([str, str.upper]),
    is_scientific=st.booleans(),
)
def test_a_table_reads_the_same_however_it_is_saved(
    folder, stamps, values, marks, encoding, ending, title, case, is_scientific
):
    rows = list(zip(stamps, map(list, values), strict=False))
    cells = [[f"1.{str(stamp)[1:]}e+18" if is_scientific else str(stamp), *map(repr, pair)] for stamp, pair in rows]
    lines = [marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in [["time", "a", "b"], *cells]]
    (path := folder / "data.csv").write_bytes(case(ending.join([*title, *lines, ""])).encode(encoding))
    assert [(row.time_ns, row.numbers) for row in Table(path, Columns(("a", "b")))] == sorted(rows)


@seeded(25)
@given(stamps=STAMPS, place=st.tuples(NUMBERS, NUMBERS, NUMBERS))
def test_a_trajectory_keeps_its_nanoseconds(folder, stamps, place):
    track = Trajectory(np.sort(stamps), np.tile(place, (len(stamps), 1)), np.tile([0.8, 0, 0.6, 0], (len(stamps), 1)))
    write_tum(folder / "a.tum", track)
    again = read_tum(folder / "a.tum")
    assert again.times_ns.tolist() == sorted(stamps)
    np.testing.assert_allclose(
        np.c_[again.positions, again.quaternions], np.c_[track.positions, track.quaternions], atol=1e-6
    )


@pytest.fixture(scope="module")
def calibrations(folder):
    files = [STORED / "camchain.yaml", STORED / "flight/mav0/cam0/sensor.yaml", write_vins(folder), folder / "0.yaml"]
    return [each.read_bytes() for each in (*files, write_basalt(folder / "a.json", "ds", xi=-0.2, alpha=0.6))]


@seeded(120)
@given(edits=DAMAGE, number=st.integers(0, 4))
def test_a_damaged_calibration_is_sound_or_refused_by_name(folder, calibrations, edits, number):
    (path := folder / "rig.yaml").write_bytes(damaged(calibrations[number], edits))
    try:
        cameras = read_partial_calibration([path]).cameras
    except InputError as error:
        assert str(path) in str(error)
        return
    for camera in cameras:
        rotation = camera.imu_from_camera[:3, :3]
        assert (
            np.allclose(rotation @ rotation.T, np.eye(3))
            and np.isfinite([*camera.intrinsics, *camera.distortion]).all()
        )


def write_realsense(path):
    path.write_bytes(zstandard.decompress((STORED / "realsense.db3.zstd").read_bytes()))
    return path


WRITERS = {
    "mavros": lambda path: write_mavros(path, seconds=1, has_raw_gps=True),
    "px4": lambda path: write_px4(path, "mcap"),
    "viewer": lambda path: write_viewer(path, bytes(4)).path,
    "realsense": write_realsense,
}


@pytest.fixture(scope="module", params=["csv", "zip", "bag", "bag-lz4", "db3", "mcap", "mcap-storage", "uzh", *WRITERS])
def stored(request, tmp_path_factory):
    """A recording, the file of it to damage, that file's bytes, and its cameras."""
    parent = tmp_path_factory.mktemp("stored")
    original = open_recording(path := copy_flight(parent))
    if request.param == "zip":
        path = Path(shutil.make_archive(parent / "a", "zip", path))
    elif request.param == "uzh":
        path = write_uzh(path)
    elif request.param in WRITERS:
        original = open_recording(path := WRITERS[request.param](parent / "a"))
    elif request.param != "csv":
        with writing_bag(path := parent / "a", request.param) as bag:
            bag.samples(original.samples())
    file = (
        path
        if path.is_file()
        else next(each for name in ("a.*", "imu.txt", "mav0/imu0/data.csv") for each in path.glob(name))
    )
    return path, file, file.read_bytes(), original.own_cameras()


@seeded(30)
@given(edits=DAMAGE, kept=st.sampled_from([1, 1, 1, 0.9, 0.5, 0.01]))
def test_a_damaged_recording_gives_sound_samples_or_is_refused_by_name(stored, edits, kept):
    path, file, data, cameras = stored
    file.unlink()  # an open zip must not change under its reader
    file.write_bytes(damaged(data, edits)[: round(kept * len(data))])
    try:
        recording = open_recording(path)
        samples = list(recording.samples({name: cameras[name] for name in recording.camera_names if name in cameras}))
        assert all(each.source for each in recording.contents())
    except InputError as error:
        assert str(path) in str(error)
        return
    assert (stamps := [each.time_ns for each in samples]) == sorted(stamps)
    assert all(np.isfinite([each.gyro, each.accel]).all() for each in samples if isinstance(each, ImuSample))
    assert all(each.images[0].shape[1] == cameras["cam0"].width for each in samples if isinstance(each, Frame))


OPENINGS = {
    "a.bag": Ros1File.MARK,
    "a.mcap": McapFile.MARK,
    "a.db3": SqliteFile.MARK,
    "a.db3.zstd": ZSTD_MARK,
    "a.zip": b"PK\3\4",
    "a.ulg": b"ULog\1\x12\x35\1",
    "a.bin": b"\xa3\x95\x80",
    "a.tlog": bytes(8) + b"\xfd",
    "asl/imu0/data.csv": b"",
    "uzh/imu.txt": b"0 1.5 0 0 0 0 0 9.8\n",
    "kitti/oxts/timestamps.txt": b"",
}
NUMBER_PIECES = st.sampled_from([*b"0 1 9 1e308 1700000000 nan - . , ; e".split(), b" ", b"\n", b'"', b"\0", b"\xff"])


@pytest.mark.parametrize("name", OPENINGS)
@seeded(25)
@given(pieces=st.lists(st.binary(max_size=12) | NUMBER_PIECES, max_size=60))
def test_any_bytes_give_samples_or_a_refusal_by_name_within_bounded_memory(folder, name, pieces):
    (file := folder / name).parent.mkdir(parents=True, exist_ok=True)
    file.unlink(missing_ok=True)
    file.write_bytes(OPENINGS[name] + b"".join(pieces))
    path = folder / name.partition("/")[0]
    if path.name == "kitti":
        (file.parent / "0.txt").write_text("1 " * 30)
    tracemalloc.start()
    try:
        stamps = [each.time_ns for each in open_recording(path).samples({})]
        assert stamps == sorted(stamps)
    except InputError as error:
        assert str(path) in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 1.1 * MAX_BLOCK_BYTES


@seeded(60)
@given(edits=DAMAGE, separator=st.sampled_from(", "), digits=st.sampled_from([0, 9]))
def test_a_damaged_track_gives_unit_quaternions_or_is_refused_by_name(folder, edits, separator, digits):
    path = table(folder / "track.txt", POSES, digits=digits, separator=separator)
    path.write_bytes(damaged(path.read_bytes(), edits))
    try:
        track = checked_track(track_table(path), iter(MEASURED), is_metric=True)
    except InputError as error:
        assert str(path) in str(error)
        return
    assert (np.diff(track.times_ns) > 0).all() and np.isfinite(track.positions).all()
    np.testing.assert_allclose(np.linalg.norm(track.quaternions, axis=1), 1)
