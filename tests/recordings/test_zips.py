import zipfile

import pytest

from companion.config.loading import load_for
from drivers.errors import InputError
from drivers.files import paths
from drivers.flightlog.topics import CALIBRATION
from drivers.recordings.calibration.reader import read_calibration
from drivers.recordings.opening import open_recording
from drivers.samples import Frame
from tests.recordings.folders import STORED, copy_flight, edit, image_path


@pytest.fixture
def flight(tmp_path):
    return copy_flight(tmp_path)


def zipped(folder, *namers, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path := folder.with_name("flight.ZIP"), "w", method) as packed:
        for file in sorted(each for each in folder.rglob("*") if each.is_file()):
            for namer in namers or [str]:
                packed.writestr(namer(file.relative_to(folder).as_posix()), file.read_bytes())
    return path


def content(path):
    recording = open_recording(path)
    samples = [
        repr(each) if not isinstance(each, Frame) else [i.tolist() for i in each.images] for each in recording.samples()
    ]
    return samples, recording.truth().positions.tolist(), CALIBRATION.plain(read_calibration([path]))


@pytest.mark.parametrize(
    "namers",
    [
        [str],
        [lambda name: name.removeprefix("mav0/")],
        ["day 1/flight/{}".format, "__MACOSX/day 1/flight/{}".format],
        [lambda name: f"flight/{name}".replace("/", "\\")],
        [str.upper],
    ],
)
def test_a_zip_reads_as_its_folder(flight, namers):
    assert content(zipped(flight, *namers)) == content(flight)


def test_a_folder_with_names_in_upper_case(flight):
    clean = content(flight)
    for path in sorted(flight.rglob("*"), reverse=True):
        path.rename(path.with_name(path.name.upper()))
    assert content(flight) == clean


def test_its_config_and_the_files_that_it_names_are_read_from_inside(flight):
    (flight / "companion.yaml").write_text("calibration: rig.yaml\nodometry: {features: 77}")
    (flight / "rig.yaml").write_bytes((STORED / "camchain.yaml").read_bytes())
    config = load_for(open_recording(zipped(flight, "top/{}".format)), [], [])
    assert config.odometry.features == 77 and read_calibration(config.calibration).cameras[0].time_offset_s == -0.004


def test_of_two_recordings_one_can_be_named(flight):
    path = zipped(flight, "a/{}".format, "b/{}".format)
    with pytest.raises(InputError, match=r"2 recordings. Give one: .*flight.ZIP/a/mav0"):
        open_recording(path)
    assert content(path / "b") == content(flight)


def test_faults_inside_are_named_by_member_and_line(flight, caplog):
    image_path(flight, 0, 0).unlink()
    edit(flight / "mav0/imu0/data.csv", "0.012", "nan")
    assert sum(isinstance(each, Frame) for each in open_recording(zipped(flight)).samples()) == 1
    assert "flight.ZIP/mav0/imu0/data.csv:3: 1 row with a missing" in caplog.text and "image is missing" in caplog.text


def test_damage_and_other_methods_are_refused(flight):
    path = zipped(flight, method=zipfile.ZIP_STORED)
    path.write_bytes(path.read_bytes().replace(b"-9.85", b"-9.86"))
    with pytest.raises(InputError, match=r"imu0/data\.csv: damaged in the zip"):
        content(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut short"):
        content(path)
    with pytest.raises(InputError, match="Deflate"):
        content(zipped(flight, method=zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(("limit", "cause"), [("_FREE_BYTES", "over 200 times its size"), ("MAX_MEMBERS", "10 files")])
def test_limits_refuse_at_once(flight, monkeypatch, limit, cause):
    monkeypatch.setattr(paths, limit, 10)
    (flight / "zeros").write_bytes(bytes(10_000_000))
    with pytest.raises(InputError, match=cause):
        open_recording(zipped(flight))
