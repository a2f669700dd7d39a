import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.sim.faults import DroppedFrames, ImuGap
from companion.sim.recorded import RecordedFlight
from companion.sim.scenario import Scenario
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.samples import ImuSample, Trajectory
from tests.sim.flights import fly, readings, samples_of, seconds

SLOW_CAMERA = {"camera": {"rate_hz": 2}}


@pytest.fixture(scope="module")
def source():
    return fly(duration_s=10)


def record(folder, source, roll_deg=0.0, rows=np.s_[::10], late_ns=0):
    """Truth at 20 Hz in a world of its own, with quaternions that change sign from row to row."""
    truth, world = source.truth(), Rotation.from_euler("x", roll_deg, degrees=True)
    quaternions = (world * Rotation.from_quat(truth.quaternions, scalar_first=True)).as_quat(scalar_first=True)[rows]
    quaternions[::2] *= -1
    with AslWriter(folder, source.calibration) as writer:
        for sample in source.autopilot_samples():
            writer.write(sample)
        writer.write_truth(
            Trajectory(truth.times_ns[rows] + late_ns, world.apply(truth.positions)[rows] + 7, quaternions)
        )
    return AslRecording(folder)


@pytest.mark.parametrize("roll_deg", [0, 180, 90])
def test_slow_truth_is_filled_in_whichever_way_is_up(tmp_path, source, roll_deg):
    flight = RecordedFlight(record(tmp_path, source, roll_deg), 1, source.calibration)
    found, true = flight.truth(), source.truth()
    assert np.abs(found.positions - true.positions).max() < 1e-4
    assert np.abs(found.quaternions - true.quaternions).max() < 3e-4
    assert np.array_equal(readings(samples_of(flight, ImuSample)), readings(samples_of(source, ImuSample)))


def test_faults_apply_and_no_frame_is_drawn_where_truth_is_missing(tmp_path, source):
    faults = [ImuGap(start_s=1, duration_s=1), DroppedFrames(start_s=8)]
    recording = record(tmp_path, source, rows=np.r_[0:801:10, 1200:2001:10])
    flight = RecordedFlight(recording, 1, source.calibration, Scenario(faults=faults, **SLOW_CAMERA))
    assert len(samples_of(flight, ImuSample)) == 2001 - 200
    assert seconds(flight, flight.frames()).tolist() == [*np.arange(0, 4.1, 0.5), 6, 6.5, 7, 7.5]
    path = flight.truth().positions
    for wall in flight.scene.faces[:5]:
        assert 1.49 < ((path - wall.centre) @ wall.axes[2]).min() <= 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"roll_deg": 45}, "does not point along"),
        ({"rows": np.s_[:0]}, "ground truth"),
        ({"rows": np.s_[::400]}, "too far apart"),
        ({"late_ns": 10**11}, "one clock"),
    ],
)
def test_unusable_truth_is_refused(tmp_path, source, change, words):
    with pytest.raises(InputError, match=words):
        RecordedFlight(record(tmp_path, source, **change), 1, source.calibration)


def test_a_recording_with_no_camera_says_how_to_give_one(tmp_path, source):
    with pytest.raises(InputError, match="--set calibration="):
        RecordedFlight(record(tmp_path, source), 1)


def test_a_real_path_is_drawn_with_its_own_cameras(shared_data):
    flight = RecordedFlight(AslRecording(shared_data / "euroc_mh01_stereo"), 1)
    imu = samples_of(flight, ImuSample)
    forces = Rotation.from_matrix(flight.poses(seconds(flight, imu)).rotation).apply(readings(imu)[:, 3:])
    assert forces.mean(0) == pytest.approx([0, 0, -9.81], abs=0.3)
    assert [image.shape for image in next(flight.frames()).images] == [(480, 752)] * 2
