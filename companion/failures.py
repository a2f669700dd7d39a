"""Tells a numerical fault, which bad data can cause, from a bug, which must be seen."""

import logging

import numpy as np

NUMERICAL_ERRORS = np.linalg.LinAlgError, ArithmeticError

_LOG = logging.getLogger(__name__)


def reason_for(error: Exception) -> str:
    """For a tier that restarts on any exception, so that the flight goes on. A bug is logged with its traceback."""
    if isinstance(error, NUMERICAL_ERRORS):
        return "numerical fault"
    _LOG.error("Unexpected exception in the estimator", exc_info=error)
    return "internal error"
