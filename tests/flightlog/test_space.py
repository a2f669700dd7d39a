"""Quotas, and disks that are full, slow or gone."""

import errno
import json
import math
import os
import shutil
import socket
import sys
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from companion.config.schema import Config
from companion.service import log_worker, processes, recorder
from companion.service.log_worker import LogKeeper
from drivers.flightlog import topics
from drivers.flightlog.layouts import as_json
from drivers.flightlog.space import Space, logs_in
from drivers.recordings.logs.own import OwnLog
from drivers.samples import Calibration, CameraCalibration, GpsSample, ImuSample
from tests.waiting import until

MB = 10**6


def setup_in(directory, quota_mb=100, floor_mb=0):
    setup = recorder.log_setup(Config(), Calibration(()), True, {})
    return replace(setup, space=Space(directory, quota_mb * MB, floor_mb * MB))


def imu(number):
    return ImuSample(number * 10**6, *np.random.default_rng(number).normal(size=(2, 3)))


def write(keeper, first, count, image_bytes=0):
    records = [topics.record_of(imu(each), each, each) for each in range(first, first + count)]
    image = np.random.default_rng(first).integers(256, size=image_bytes, dtype=np.uint8)
    keeper.write(records + [topics.image_record(0, 1, "jpeg", image, 1, 1)] * bool(image_bytes))
    keeper.sync()


def test_logs_go_by_number_and_never_by_date_and_nothing_else_goes(tmp_path):
    names = "flight-00009.mcap", "flight-00010.mcap", "flight-00011.mcap", "flight-00001.mcap.keep", "notes.txt"
    for index, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(2 * MB))
        os.utime(tmp_path / name, (0, 1000 - index))
    LogKeeper(setup_in(tmp_path, quota_mb=6), lambda _: None).finish()
    assert {each.name for each in tmp_path.iterdir()} == {*names[1:], "flight-00012.mcap"}


def test_images_stop_first_and_then_the_log_ends_within_its_quota(tmp_path):
    states = []
    keeper = LogKeeper(setup_in(tmp_path, quota_mb=1), states.append)
    for step in range(40):
        write(keeper, 1 + 200 * step, 200, image_bytes=100_000)
    faults = list(dict.fromkeys(each.fault for each in states))
    assert faults == ["", "no disk space for more images", "it has ended, at log.quota_mb or log.min_free_mb"]
    (path,) = logs_in(tmp_path)
    assert path.stat().st_size < MB and OwnLog(path).end_ns > 1500 * 10**6


def test_below_the_floor_nothing_is_written_and_no_log_is_deleted_in_vain(tmp_path, monkeypatch):
    (tmp_path / "flight-00001.mcap").write_bytes(bytes(MB))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5 * MB))
    states = []
    write(LogKeeper(setup_in(tmp_path, floor_mb=10), states.append), 1, 10)
    assert "log.min_free_mb" in states[-1].fault and len(logs_in(tmp_path)) == 1


def test_a_write_error_ends_the_log_and_keeps_what_it_had(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    states = []
    write(keeper := LogKeeper(setup_in(tmp_path), states.append), 1, 100)
    monkeypatch.setattr(os, "fdatasync", full)
    write(keeper, 101, 100)
    write(keeper, 201, 100)
    assert "No space left" in states[-1].fault and OwnLog(logs_in(tmp_path)[0]).end_ns >= 100 * 10**6


def test_a_slow_sync_leaves_time_to_take_the_records_that_waited(tmp_path, monkeypatch):
    syncs = []  # each takes a second, and nothing else takes any time
    monkeypatch.setattr(LogKeeper, "sync", lambda keeper: syncs.append(keeper))
    monkeypatch.setattr(log_worker, "time", SimpleNamespace(monotonic=lambda: len(syncs)))
    monkeypatch.setattr(processes, "_READ_BYTES", 1000)
    (ours, theirs), (idle, handover) = socket.socketpair(), socket.socketpair()
    with ours, theirs, idle, handover:
        daemon = processes.Channel(ours)
        daemon.send(setup_in(tmp_path))
        for number in range(1, 51):
            daemon.send([topics.record_of(imu(number), number, number)])
        ours.shutdown(socket.SHUT_WR)
        log_worker.serve(processes.Channel(theirs), handover)
    assert len(syncs) == 1 and OwnLog(logs_in(tmp_path)[0]).end_ns == 50 * 10**6


def test_numbers_that_json_lacks_come_back(tmp_path):
    keeper = LogKeeper(setup_in(tmp_path), lambda _: None)
    keeper.write(
        [topics.record_of(GpsSample(1, 0.1 + 0.2, 8, 0, np.full(3, math.nan), math.inf, math.nan, 3, 9), 1, 1)]
    )
    keeper.finish()
    (fix,) = OwnLog(logs_in(tmp_path)[0]).samples()
    assert (fix.latitude_deg, fix.horizontal_accuracy_m) == (0.1 + 0.2, math.inf)
    assert np.isnan([*fix.velocity_ned, fix.vertical_accuracy_m]).all()


@pytest.mark.parametrize(("code", "words"), [("import time; time.sleep(600)", "too slow"), ("", "has died")])
def test_a_log_process_that_hangs_or_dies_never_holds_up_the_loop(tmp_path, monkeypatch, code, words):
    monkeypatch.setattr(recorder, "_CLOSING_S", 0.1)
    said, steps = [], iter(range(1, 10**9))

    def has_said_it():
        for step in [next(steps) for _ in range(20)]:
            loop_side.add_inputs([imu(1)] * 25, 25 * step, 0)
            loop_side.flush(step * 10**8)
        said.extend(event.text for event in loop_side.take_events())
        return any(words in text for text in said)

    with closing(recorder.Recorder()) as loop_side:
        loop_side.start(setup_in(tmp_path), [sys.executable, "-c", code])
        until(has_said_it)
        has_said_it()
    assert len(said) == 1


def test_on_a_small_disk_one_long_run_does_not_push_out_every_flight(tmp_path, monkeypatch):
    def usage(_):
        return SimpleNamespace(free=10 * MB - sum(each.stat().st_size for each in logs_in(tmp_path)))

    (earlier := tmp_path / "flight-00001.mcap").write_bytes(bytes(MB))
    monkeypatch.setattr(shutil, "disk_usage", usage)
    keeper = LogKeeper(setup_in(tmp_path), lambda _: None)
    for step in range(100):
        write(keeper, 1 + step, 1, image_bytes=200_000)
    assert earlier.exists() and 3 * MB < usage(None).free < 5 * MB


def test_a_calibration_is_replaced_whole_and_goes_with_its_log(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    keeper, path = LogKeeper(setup_in(tmp_path), lambda _: None), tmp_path / "flight-00001-camchain.yaml"
    keeper.keep_calibration("first")
    keeper.keep_calibration("2" * MB)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", full)
        keeper.keep_calibration("third")
    keeper.finish()
    assert path.read_text() == "2" * MB
    LogKeeper(setup_in(tmp_path, quota_mb=1), lambda _: None).finish()
    assert [each.name for each in tmp_path.iterdir()] == ["flight-00002.mcap"]


def test_the_calibration_of_a_log_that_was_moved_away_does_not_pass_for_the_next_ones(tmp_path):
    (tmp_path / "flight-00003-camchain.yaml").touch()
    LogKeeper(setup_in(tmp_path), lambda _: None).finish()
    assert [each.name for each in logs_in(tmp_path)] == ["flight-00004.mcap"]


@pytest.mark.parametrize("first", [0, 255])
def test_a_mask_comes_back_whatever_its_first_pixel(first):
    mask = 255 * np.random.default_rng(0).integers(2, size=(6, 9), dtype=np.uint8)
    mask[0, 0] = first
    camera = CameraCalibration(9, 6, (5, 5, 4, 3), "radtan", (0,) * 4, np.eye(4), mask=mask)
    text = as_json(topics.CALIBRATION.plain(Calibration((camera, replace(camera, mask=None)))))
    masked, bare = topics.CALIBRATION.built(json.loads(text)).cameras
    assert np.array_equal(masked.mask, mask) and masked.mask.dtype == np.uint8 and bare.mask is None
