import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from companion.geometry.earth import Place
from companion.mapping import tuning
from companion.mapping.atlas import SavedMap
from companion.mapping.file import check_writable, read_given, read_map, write_map
from drivers.errors import InputError
from tests.mapping.flights import again, errors_m, fly_again
from tests.properties.seeded import DAMAGE, damaged, seeded

STORED = Path(__file__).with_name("stored") / "version-1.map"


def members():
    with zipfile.ZipFile(STORED) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rezipped(path, **changes):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members().items():
            if (data := changes.get(name.partition(".")[0], data)) is not None:
                archive.writestr(name, data)
    return path


def header(**changes):
    return json.dumps(json.loads(members()["map.json"]) | changes)


def test_a_map_comes_back_as_it_was_saved(site, tmp_path):
    saved = replace(site.saved, origin=Place(-33.5, 151.25, 12.0), north_aligned=True)
    write_map(tmp_path / "site.map", saved)
    read = read_map(tmp_path / "site.map")
    assert (read.origin, read.north_aligned) == (saved.origin, True) and (read.poses == saved.poses).all()
    for one, other in zip(read.keyframes, saved.keyframes, strict=True):
        assert (one.depth_m, one.flight, one.repeats_m) == (other.depth_m, other.flight, other.repeats_m)
        assert (one.axis == other.axis).all() and (one.landmarks == other.landmarks).all()
    assert [each.name for each in tmp_path.iterdir()] == ["site.map"]


def test_version_1_opens_whole_and_its_place_is_still_recognised(site, tmp_path):
    saved = read_map(STORED)
    assert (len(saved.keyframes), saved.origin, saved.north_aligned) == (3, Place(47.0, 8.0, 400.0), True)
    write_map(tmp_path / "again.map", saved)
    assert (tmp_path / "again.map").read_bytes() == STORED.read_bytes()
    flight = again(site.flight)
    fixes = fly_again(saved, flight)[1]
    assert fixes[0].is_in_given_map and errors_m(flight, fixes[:1])[0] < 0.15


def test_a_save_that_fails_leaves_the_last_good_map(site, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "site.map").write_bytes(STORED.read_bytes())
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_map(path, site.saved)
    assert path.read_bytes() == STORED.read_bytes() and [each.name for each in tmp_path.iterdir()] == ["site.map"]


def test_a_link_is_saved_through(tmp_path):
    (link := tmp_path / "current.map").symlink_to(tmp_path / "site.map")
    write_map(link, read_map(STORED))
    assert link.is_symlink() and len(read_map(tmp_path / "site.map").keyframes) == 3


def test_only_a_map_is_ever_replaced(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("keep me")
    refusals = {notes: "not replaced", tmp_path: "a folder", tmp_path / "absent" / "site.map": "does not exist"}
    for path, reason in refusals.items():
        with pytest.raises(InputError, match=reason):
            check_writable(path)
    check_writable(rezipped(tmp_path / "site.map"))


def test_a_required_map_must_hold_something(tmp_path):
    write_map(path := tmp_path / "empty.map", SavedMap())
    assert not read_given(path, is_required=False).keyframes
    with pytest.raises(InputError, match=r"map\.required"):
        read_given(path, is_required=True)


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda data: b"", "it is empty"),
        (lambda data: b"\x80\x04\x95 a pickle", "does not begin as a map"),
        (lambda data: data[: len(data) // 2], "cut copy"),
        (lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:], "landmarks.bin is damaged"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, edit, reason):
    (path := tmp_path / "site.map").write_bytes(edit(STORED.read_bytes()))
    with pytest.raises(InputError, match=reason):
        read_map(path)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (lambda: {"map": None}, "no map.json"),
        (lambda: {"map": header(version=2)}, "version 2.*Upgrade"),
        (lambda: {"map": header(origin={"latitude_deg": 91, "longitude_deg": 0, "altitude_m": 0})}, "no place"),
        (lambda: {"landmarks": None}, "no landmarks.bin"),
        (lambda: {"landmarks": members()["landmarks.bin"][:-118]}, "do not add up"),
        (lambda: {"keyframes": np.float64("nan").tobytes() + members()["keyframes.bin"][8:]}, "pose is impossible"),
        (lambda: {"keyframes": bytes(80 * (tuning.MOST_KEYFRAMES + 1))}, "at most 4000"),
    ],
)
def test_a_sound_zip_with_wrong_contents_is_refused(tmp_path, changes, reason):
    with pytest.raises(InputError, match=reason):
        read_map(rezipped(tmp_path / "site.map", **changes()))


def test_an_oversized_file_is_refused_unread(tmp_path):
    (path := tmp_path / "site.map").touch()
    os.truncate(path, 10**9)
    with pytest.raises(InputError, match="1000 MB, and a map has at most"):
        read_map(path)


@seeded(150)
@given(edits=DAMAGE)
@pytest.mark.parametrize("part", ["the zip's index", "map.json", "keyframes.bin"])
def test_any_damage_gives_a_usable_map_or_a_refusal(tmp_path, part, edits):
    path, data = tmp_path / "site.map", STORED.read_bytes()
    if part in members():
        rezipped(path, **{part.partition(".")[0]: damaged(members()[part], edits)})
    else:
        path.write_bytes(data[:-200] + damaged(data[-200:], edits))
    try:
        saved = read_map(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert len(saved.keyframes) == 3 and np.isfinite(saved.poses).all()
