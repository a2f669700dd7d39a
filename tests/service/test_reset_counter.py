import threading
from contextlib import closing
from pathlib import Path

import pytest

from companion.config.places import log_directory
from companion.config.schema import LogConfig
from companion.service import reset_counter
from companion.service.reset_counter import ResetCounterStore


def one_run(directory, jumps=0):
    with closing(ResetCounterStore(directory)) as store:
        last = (store.first_value + jumps) % 256
        store.remember(last)
        return store.first_value, last


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(reset_counter, "_DISK_WAIT_S", 60)


def test_a_run_never_starts_where_the_last_one_ended(tmp_path):
    last = None
    for jumps in range(260):
        first, ended = one_run(tmp_path / "state", jumps)
        assert first != last
        last = ended


@pytest.mark.parametrize("content", [b"", b"\0\xff", b"seven"])
def test_a_damaged_file_is_replaced(tmp_path, content):
    (tmp_path / ".reset-counter").write_bytes(content)
    first, _ = one_run(tmp_path)
    assert int((tmp_path / ".reset-counter").read_text()) == first


def test_a_file_that_cannot_be_rewritten_gives_random_values(tmp_path, caplog):
    (tmp_path / ".reset-counter").write_text("5")
    (tmp_path / ".reset-counter.new").mkdir()  # fails for root too, unlike a permission
    values = {one_run(tmp_path, 1)[0] for _ in range(20)}
    assert len(values) > 1
    assert 5 not in values
    assert "log.directory" in caplog.text


def test_a_disk_that_hangs_holds_nothing_up(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(reset_counter, "_DISK_WAIT_S", 0.01)
    monkeypatch.setattr(Path, "mkdir", lambda *_, **__: released.wait())
    first, _ = one_run(tmp_path, 1)
    assert not list(tmp_path.iterdir())
    released.set()
    assert 0 <= first < 256


def test_the_default_directory_follows_xdg(monkeypatch):
    monkeypatch.setenv("HOME", "/home/pilot")
    monkeypatch.setenv("XDG_STATE_HOME", "/var/state")
    assert log_directory(LogConfig()) == Path("/var/state/companion")
    monkeypatch.setenv("XDG_STATE_HOME", "")
    assert log_directory(LogConfig()) == Path("/home/pilot/.local/state/companion")
