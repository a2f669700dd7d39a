import gc
import logging
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

# Before numpy loads: on contended cores a second BLAS thread makes small products many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")  # as in the `companion` command

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MOST_WORKERS = 8  # each may take 1 GB of memory
BACKGROUND_NICENESS = 5  # lower in priority than the daemon and its vision process


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, because the worker with the real-time tests is mostly asleep."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores + 1, MOST_WORKERS)


def pytest_sessionstart(session):
    """Once, so that no test with a deadline waits for the compiler."""
    if not is_worker(session.config):
        subprocess.run([sys.executable, "-m", "companion.vision.compiled"], check=True)


def is_worker(config):
    return hasattr(config, "workerinput")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """In parallel, one worker takes all real-time tests first. Other files stay whole, so no fixture is built twice."""
    if is_worker(config):
        items.sort(key=lambda item: not item.get_closest_marker("real_time"))
        for item in items:
            group = "real_time" if item.get_closest_marker("real_time") else item.nodeid.partition("::")[0]
            item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    """Otherwise each full collection of garbage walks every module that any test imports."""
    gc.freeze()


def pytest_runtest_setup(item):
    """Tests that only compute give way to those that have deadlines."""
    if is_worker(item.config) and not item.get_closest_marker("real_time"):
        os.nice(max(BACKGROUND_NICENESS - os.nice(0), 0))


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real recordings in ../shared/data")
    return SHARED_DATA


@pytest.fixture(autouse=True)
def unexpected_exceptions(monkeypatch):
    """The tiers survive a bug and log it, but no test may. A test that plants one takes it out of this list."""
    records, handler, logger = [], logging.Handler(), logging.getLogger("companion.failures")
    handler.emit = records.append
    monkeypatch.setattr("companion.failures._COUNTS", Counter())
    logger.addHandler(handler)
    yield records
    logger.removeHandler(handler)
    if records:
        raise AssertionError("The estimator logged an unexpected exception") from records[0].exc_info[1]
