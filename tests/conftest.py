import logging
import os
from pathlib import Path

# Before numpy loads: on contended cores a second BLAS thread makes small products many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real recordings in ../shared/data")
    return SHARED_DATA


@pytest.fixture(autouse=True)
def unexpected_exceptions():
    """The tiers survive a bug and log it, but no test may. A test that plants one takes it out of this list."""
    records, handler, logger = [], logging.Handler(), logging.getLogger("companion.failures")
    handler.emit = records.append
    logger.addHandler(handler)
    yield records
    logger.removeHandler(handler)
    if records:
        raise AssertionError("The estimator logged an unexpected exception") from records[0].exc_info[1]
