import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from numpy.testing import assert_allclose

from companion.geometry.rotations import about_z
from drivers.errors import InputError
from drivers.recordings.text.tum import TumWriter, read_tum
from drivers.samples import NavigationPose
from tests.recordings.folders import START_NS, STORED


def test_the_stored_file_still_reads():
    track = read_tum(STORED / "trajectory.tum")
    assert track.times_ns.tolist() == [START_NS, START_NS + 33_333_333, START_NS + 66_666_666]
    assert_allclose(track.positions[2], [1.7, 2.9, -4.1])
    assert_allclose(track.quaternions[2], [0.8, 0, 0.6, 0])


def test_we_and_evo_read_what_is_written(tmp_path):
    path, stamps, zero = tmp_path / "a.tum", [-1_500, 7, 5_000_000_001], np.zeros(3)
    with TumWriter(path) as writer:
        for stamp in stamps:
            writer.write(NavigationPose(stamp, np.array([1.0, 2, 3]), about_z(0.5), zero, zero, np.eye(9), 0, True))
    ours, theirs = read_tum(path), read_tum_trajectory_file(path)
    assert ours.times_ns.tolist() == stamps
    assert_allclose(ours.quaternions, theirs.orientations_quat_wxyz, atol=1e-8)
    assert_allclose(theirs.poses_se3[0][:3], np.column_stack([about_z(0.5), [1, 2, 3]]), atol=1e-8)


def test_an_empty_file_is_an_empty_track(tmp_path):
    (tmp_path / "a.tum").touch()
    assert read_tum(tmp_path / "a.tum").positions.shape == (0, 3)


def test_columns_in_another_order_are_refused(tmp_path):
    (tmp_path / "a.tum").write_text("1.5 0 0 0 1 4.5 5.5 6.5\n")
    with pytest.raises(InputError, match=r"a\.tum:1.*order of the columns"):
        read_tum(tmp_path / "a.tum")


def test_real_tracks_match_numpy(shared_data, caplog):
    files = list(shared_data.rglob("*.tum"))
    assert files
    for file in files:
        track, table = read_tum(file), np.loadtxt(file)
        assert_allclose(np.column_stack([track.times_ns / 1e9, track.positions]), table[:, :4], rtol=0, atol=1e-6)
    assert not caplog.text


def test_a_stamp_that_no_unit_explains_is_refused(tmp_path):
    (tmp_path / "slam.tum").write_text("1403715273262142976000000 0 0 0 0 0 0 1\n")
    with pytest.raises(InputError, match=r"slam\.tum:1: .*read as seconds. Likely causes"):
        read_tum(tmp_path / "slam.tum")
