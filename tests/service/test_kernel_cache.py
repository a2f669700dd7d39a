"""Where the compiled kernels are kept, and when they are compiled."""

import os
import subprocess
import sys

import pytest

from companion.service import kernels
from companion.vision.compiled import cache


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The installation's folder and the user's, both empty. A file in a folder's place makes it unwritable."""
    monkeypatch.setattr(cache, "_INSTALLED", tmp_path / "installed")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    cache.folder.cache_clear()
    yield tmp_path / "installed", tmp_path / "user"
    cache.folder.cache_clear()


def compiler(monkeypatch, program):
    monkeypatch.setattr(kernels, "_COMMAND", (sys.executable, "-c", program))


def test_a_new_process_compiles_nothing():
    program = (
        "from companion.vision.compiled import KERNELS, load_kernels; load_kernels();"
        "print(sum(len(each.load().stats.cache_misses) for each in KERNELS), len(KERNELS))"
    )
    misses, count = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.split()
    assert (int(misses), int(count) > 20) == (0, True)


def test_the_flight_loops_process_does_not_import_numba():
    program = "import sys, companion.service.daemon, companion.estimator; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_an_installation_that_cannot_be_written_is_used_if_it_is_complete(places, monkeypatch):
    assert (cache.folder(), cache.is_complete()) == (places[0], False)
    cache.seal()
    cache.folder.cache_clear()
    monkeypatch.setattr(cache, "_can_be_written", lambda place: place != places[0])
    assert (cache.folder(), cache.is_complete()) == (places[0], True)

    monkeypatch.setattr(cache, "_identity", lambda: "another processor, or another source")
    cache.folder.cache_clear()
    assert (cache.folder(), cache.is_complete()) == (places[1] / "companion/kernels", False)


def test_a_change_to_a_shared_helper_outdates_every_kernel():
    assert {"vectors.py", "__init__.py"} <= {each.name for each in cache._sources_in(cache._PACKAGE)}


def test_the_compiler_runs_only_while_the_cache_is_incomplete(places, monkeypatch, tmp_path):
    compiler(monkeypatch, f"open({str(tmp_path / 'runs')!r}, 'a').write('x')")
    waits = []
    with kernels.compiled_kernels(on_wait=lambda: waits.append(True)):
        cache.seal()
    with kernels.compiled_kernels():
        assert ((tmp_path / "runs").read_text(), waits[0]) == ("x", True)


def test_with_no_folder_to_write_a_temporary_one_serves(places, monkeypatch, caplog):
    for each in places:
        each.touch()
    compiler(monkeypatch, "")
    with kernels.compiled_kernels():
        folder = cache.folder()
        assert folder.is_dir()
    assert not folder.exists()
    assert os.environ["XDG_CACHE_HOME"] == str(places[1])
    assert "XDG_CACHE_HOME" in caplog.text


def test_a_compiler_that_fails_is_named_and_one_that_hangs_can_be_stopped(places, monkeypatch):
    compiler(monkeypatch, "raise SystemExit(3)")
    with pytest.raises(ChildProcessError, match=r"could not be compiled \(exit status 3\)"), kernels.compiled_kernels():
        pass
    compiler(monkeypatch, "import time; time.sleep(600)")
    with kernels.compiled_kernels(should_stop=lambda: True):
        assert not cache.is_complete()
