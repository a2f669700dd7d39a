"""The estimator on a recording, as fast as it goes."""

from companion.replay.pipeline import Pipeline
from companion.replay.session import replay

__all__ = ["Pipeline", "replay"]
