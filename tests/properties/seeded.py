"""Hypothesis with the same examples on every run, and nothing kept between runs."""

import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.configuration import set_hypothesis_home_dir

_HOME = tempfile.TemporaryDirectory()  # for its caches, which would otherwise land in the checkout
set_hypothesis_home_dir(Path(_HOME.name))


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


# Where, as a share of the length; how many bytes go; and what comes in their place.
DAMAGE = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=3)


def damaged(data, edits):
    for share, length, new in edits:
        at = share * 7919 % 10_000 * len(data) // 10_000  # spread out, as small numbers are drawn most
        data = data[:at] + new + data[at + (length or len(new)) :]
    return data
