"""The estimator on a recording, as fast as it goes."""

from companion.replay.session import replay

__all__ = ["replay"]
