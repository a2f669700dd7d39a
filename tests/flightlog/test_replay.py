"""What the daemon logged, read by MCAP's own library, replayed and exported."""

import base64
import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from mcap.reader import make_reader
from numpy.testing import assert_allclose, assert_array_equal

from companion.config.loading import load_for
from companion.replay import export, session
from companion.replay.drops import parse_drop
from companion.sim.autopilot.pixhawk import received_poses
from drivers.errors import InputError
from drivers.flightlog import topics
from drivers.recordings.calibration.reader import read_calibration
from drivers.recordings.images import decode_image
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.opening import open_recording
from drivers.recordings.text.tum import read_tum
from drivers.samples import Event, Frame, ImuSample
from tests.commands import run_companion

pytestmark = pytest.mark.real_time

STORED = Path(__file__).with_name("stored")


def logged_poses(log):
    return [each for each in log.outputs() if isinstance(each, topics.LoggedPose)]


def replayed(log, out, **options):
    session.replay(log, load_for(log, [], []), out, report=False, **options)
    return read_tum(out / "trajectory.tum")


def test_it_is_an_indexed_mcap_with_foxgloves_schemas(flown):
    with flown.path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        (metadata,) = reader.iter_metadata()
        schema, _, image = next(reader.iter_messages(["/camera/1/image"]))
        poses = list(reader.iter_messages(["/pose"]))
    assert metadata.metadata["format_version"] == "3"
    assert json.loads(metadata.metadata["config"])["log"]["images"] == "lossless"
    assert len(json.loads(metadata.metadata["calibration"])["cameras"]) == 2
    assert (schema.name, poses[0][0].name) == ("foxglove.CompressedImage", "foxglove.PoseInFrame")
    (rendered,) = (each for each in flown.flight.frames() if each.time_ns == image.publish_time)
    assert_array_equal(decode_image(base64.b64decode(json.loads(image.data)["data"]), ""), rendered.images[1])
    heights = {np.float32(json.loads(message.data)["pose"]["position"]["z"]) for _, _, message in poses}
    assert {np.float32(each.position[2]) for each in received_poses(flown.pixhawk)} <= heights


@pytest.mark.parametrize("vision", ["images", "logged"])
def test_a_replay_gives_the_flights_poses(flown, tmp_path, vision):
    log = open_recording(flown.path)
    poses, again = logged_poses(log), replayed(log, tmp_path, vision=vision)
    assert len(poses) > 100 and np.ptp(again.positions[:, 2]) > 1
    assert again.times_ns.tolist() == [each.time_ns for each in poses]
    assert_allclose(again.positions, [each.position for each in poses], rtol=0, atol=1e-6)


def test_a_sensor_can_be_dropped_from_it(flown, tmp_path):
    drops = [parse_drop("camera:4.."), parse_drop("gps")]
    assert replayed(open_recording(flown.path), tmp_path, drops=drops).times_ns[-1] - flown.flight.start_ns < 5.6e9


def test_wherever_the_power_is_cut_it_opens_and_loses_under_a_second(flown, tmp_path, caplog):
    with flown.path.open("rb") as file:
        chunks = make_reader(file).get_summary().chunk_indexes
    assert max(each.message_end_time - each.message_start_time for each in chunks[1:]) < 1e9
    data, ends_ns = flown.path.read_bytes(), []
    for share in 0.3, 0.6, 0.9:
        (cut := tmp_path / "cut.mcap").write_bytes(data[: round(share * len(data))] + bytes(5000))
        ends_ns.append(OwnLog(cut).end_ns)
    assert flown.flight.start_ns < ends_ns[0] < ends_ns[1] < ends_ns[2] and "cut short" in caplog.text
    assert len(replayed(OwnLog(cut), tmp_path / "out").times_ns) > 50


def test_a_damaged_chunk_costs_only_itself(flown, tmp_path, caplog):
    data = bytearray(flown.path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 8] = bytes(8)
    (damaged := tmp_path / "damaged.mcap").write_bytes(data)
    assert OwnLog(damaged).end_ns == OwnLog(flown.path).end_ns and "are lost" in caplog.text


def test_export_writes_all_four(flown, tmp_path):
    assert run_companion("export", flown.path, "--out", tmp_path).returncode == 0
    log = OwnLog(flown.path)
    sent = [each for each in logged_poses(log) if each.is_sent]
    assert_allclose(read_tum(tmp_path / "sent.tum").positions, [each.position for each in sent], atol=1e-6)
    rows = list(csv.DictReader((tmp_path / "poses.csv").read_text().splitlines()))
    assert float(rows[-1]["down_m"]) == pytest.approx(logged_poses(log)[-1].position[2], abs=1e-4)
    place = ElementTree.parse(tmp_path / "track.kml").find(".//{*}coordinates").text.split()[0].split(",")
    assert_allclose([float(each) for each in place[:2]], [8, 47], atol=1e-4)
    for kind in ImuSample, Frame:
        ours, theirs = (
            [each for each in one.samples() if isinstance(each, kind)]
            for one in (log, open_recording(tmp_path / "asl"))
        )
        assert [each.time_ns for each in ours] == [each.time_ns for each in theirs]
    assert_array_equal(ours[-1].images, theirs[-1].images)


def test_exported_text_stays_text(flown, tmp_path, monkeypatch):
    log, text = OwnLog(flown.path), '=1+1, "<b>&]]>\x07'
    outputs = [*log.outputs(), Event(1, "error", text)]
    monkeypatch.setattr(log, "outputs", lambda: iter(outputs))
    events, track = export.export(log, "csv", tmp_path)[1], export.export(log, "kml", tmp_path)[0]
    assert list(csv.reader(events.read_text().splitlines()))[-1][2] == f"'{text[:-1]}?"
    assert ElementTree.parse(track).findall(".//{*}name")[-1].text.endswith(f"{text[:-1]}?")


def test_version_1_opens_whole(tmp_path):
    log = open_recording(STORED / "version-1.mcap")
    poses, again = logged_poses(log), replayed(log, tmp_path, vision="logged")
    assert (len(poses), log.image_count, log.lost_inputs) == (20, 26, 0)
    assert_allclose(again.positions[-1], poses[-1].position, atol=0.05)
    assert load_for(log, [], []).output.rate_hz == 10 and log.calibration.cameras[1].width == 128
    assert sum(len(each.images) for each in log.samples() if isinstance(each, Frame)) == log.image_count


def test_version_2_opens_whole_with_its_mask_its_finding_and_its_refined_calibration(tmp_path):
    log = open_recording(STORED / "version-2.mcap")
    poses, again = logged_poses(log), replayed(log, tmp_path)
    assert (len(poses), log.lost_inputs) == (67, 0)
    assert_allclose(again.positions[-1], poses[-1].position, atol=0.05)
    assert all((each.mask == 0).sum() == (each.mask[80:, :60] == 0).sum() == 2400 for each in log.calibration.cameras)
    (finding,) = json.loads((tmp_path / "summary.json").read_text())["findings"]
    assert (finding["code"], finding["text"]) == ("stereo_extrinsics", "Stereo cameras are 1.0 deg out of line")
    assert read_calibration([tmp_path / "refined-camchain.yaml"]).cameras[1].intrinsics[0] == 120.06965875422459


def test_version_3_opens_whole_and_its_fixes_need_no_map_file(tmp_path):
    log = open_recording(STORED / "version-3.mcap")
    poses, again = logged_poses(log), replayed(log, tmp_path)
    assert (len(poses), log.lost_inputs) == (55, 0) and load_for(log, [], []).map.file.name == "site.map"
    assert_allclose(again.positions[-1], poses[-1].position, atol=0.05)
    assert json.loads((tmp_path / "summary.json").read_text())["localised_s"] == 1.88
    with pytest.raises(InputError, match="a map needs its images"):
        session.replay(log, load_for(log, [], ["map.file=other.map"]), tmp_path / "other")


def test_a_later_version_is_refused(tmp_path):
    data = (STORED / "version-1.mcap").read_bytes().replace(b"format_version\1\0\0\0001", b"format_version\1\0\0\0009")
    (path := tmp_path / "later.mcap").write_bytes(data)
    with pytest.raises(InputError, match=r"version 9.*Upgrade"):
        open_recording(path)


def test_its_report_shows_the_link_and_the_frames_even_from_the_logged_odometry(flown, tmp_path):
    log = open_recording(flown.path)
    session.replay(log, load_for(log, [], []), tmp_path, vision="logged")
    page = (tmp_path / "report.html").read_text()
    assert all(
        f'"name":"{name}"' in page for name in ("TIMESYNC round trip", "oldest pose sent", "flight loop", "received")
    )
    assert page.count("<td>Vision tracking started") == page.count("<td>Connected to PX4") == 1
    assert page.count("<figure class") >= 4
