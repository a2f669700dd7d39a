import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.sim.flight import Flight
from companion.sim.scenario import load_scenario
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.samples import ExternalPose, Frame
from tests.mavlink.desk import only


def sim(*words):
    return CliRunner().invoke(app, ["sim", *map(str, words)], catch_exceptions=False)


def last_images(samples):
    return [sample for sample in samples if isinstance(sample, Frame)][-1].images


@pytest.fixture
def written(tmp_path):
    (tmp_path / "short.yaml").write_text("duration_s: 1\ncamera: {width: 96, height: 64}\n")
    assert sim(tmp_path / "short.yaml", "--seed", 3, "--out", tmp_path / "out").exit_code == 0
    return tmp_path / "out"


def test_the_folder_reads_back_as_the_flight(tmp_path, written):
    recording, flight = AslRecording(written), Flight(load_scenario(str(tmp_path / "short.yaml")), 3)
    assert len({type(sample) for sample in recording.samples()}) == 5
    assert recording.frame_count == 21
    assert np.array_equal(last_images(recording.samples()), last_images(flight.frames()))
    assert np.array_equal(recording.truth().times_ns, flight.truth().times_ns)
    assert recording.calibration.imu_noise == flight.calibration.imu_noise


def test_a_folder_is_drawn_again_with_a_photograph(tmp_path, written):
    cv2.imwrite(str(tmp_path / "dark.png"), np.full((16, 16), 40, np.uint8))
    assert sim(written, "--texture", tmp_path / "dark.png", "--out", tmp_path / "again").exit_code == 0
    assert 20 < np.mean(last_images(AslRecording(tmp_path / "again").samples())) < 42
    assert (tmp_path / "again/mav0/imu0/data.csv").read_text() == (written / "mav0/imu0/data.csv").read_text()


def test_bad_input_leaves_an_earlier_run_whole(tmp_path, written):
    with pytest.raises(InputError, match="recording itself"):
        sim(written, "--out", written)
    with pytest.raises(InputError, match="missing"):
        sim("rest", "--texture", tmp_path / "absent.jpg", "--out", written)
    assert AslRecording(written).frame_count == 21


def test_a_simulated_odometry_is_written_with_its_mount(tmp_path):
    (tmp_path / "a.yaml").write_text("duration_s: 1\ncamera: {width: 96, height: 64}\nodometry: {rate_hz: 10}\n")
    assert sim(tmp_path / "a.yaml", "--out", tmp_path / "out").exit_code == 0
    recording, flight = AslRecording(tmp_path / "out"), Flight(load_scenario(str(tmp_path / "a.yaml")), 0)
    read, made = (only(ExternalPose, samples) for samples in (recording.samples({}), flight.autopilot_samples()))
    assert len(read) >= 10 and np.array_equal([each.position for each in read], [each.position for each in made])
    np.testing.assert_allclose(recording.imu_from_sensor, flight.imu_from_sensor, atol=1e-12)
