"""Tells a numerical fault, which bad data can cause, from a bug, which must be seen."""

import logging
import traceback
from collections import Counter

import numpy as np

NUMERICAL_ERRORS = np.linalg.LinAlgError, ArithmeticError

_LOG = logging.getLogger(__name__)
_COUNTS: Counter[tuple[object, ...]] = Counter()


def reason_for(error: Exception) -> str:
    """For a tier that restarts on any exception, so that the flight goes on. A bug is logged with its traceback."""
    if isinstance(error, NUMERICAL_ERRORS):
        return "numerical fault"
    # A bug may recur with every sample, and must not flood the log: it is shown the 1st, 2nd, 4th, 8th time and so on.
    place = type(error), *((frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__))
    _COUNTS[place] += 1
    if _COUNTS[place].bit_count() == 1:
        _LOG.error("Unexpected exception in the estimator (occurrence %d)", _COUNTS[place], exc_info=error)
    return "internal error"
