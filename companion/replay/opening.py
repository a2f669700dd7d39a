"""A recording and its config, as a command line names them."""

from collections.abc import Sequence
from pathlib import Path

from companion.config.loading import load_for
from companion.config.schema import Config
from drivers.recordings.bags.bag import BagRecording
from drivers.recordings.calibration.reader import read_topics
from drivers.recordings.opening import open_recording
from drivers.recordings.recording import Recording


def open_with_config(
    path: Path, topics: Sequence[str], files: Sequence[Path], overrides: Sequence[str]
) -> tuple[Recording, Config]:
    recording = open_recording(path, topics)
    config = load_for(recording, files, overrides)
    if isinstance(recording, BagRecording):
        recording.topics.suggest(read_topics(config.calibration))
    return recording, config
