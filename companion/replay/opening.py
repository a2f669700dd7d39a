"""Opens a recording with its config: for the commands, and as the Python API's `open_recording`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self, get_args

from companion.config.loading import Overrides, PathLike, Paths, as_options, as_path, load_for
from companion.config.schema import Config
from companion.estimator import Input, RecordingConfig
from companion.public_samples import Sample, VisionRecord
from companion.replay.as_flown import VisionChoice, flown_inputs
from companion.replay.drops import Drop, parse_drop
from companion.replay.inputs import Inputs, choose_inputs
from drivers.errors import InputError
from drivers.recordings import opening
from drivers.recordings.bags.bag import BagRecording
from drivers.recordings.calibration.reader import read_topics
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Recording as Reader
from drivers.samples import AutopilotSample, Frame


class Recording:
    """A recording's samples, in the order in which `replay` takes them. Each iteration starts from the beginning."""

    def __init__(self, choose: Callable[[], Inputs]) -> None:
        """Use `open_recording` to get one."""
        self._choose: Callable[[], Inputs] | None = choose
        self._unread: Inputs | None = choose()
        self.config: Config = RecordingConfig.of(self._unread.config, self._unread.wiring)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Sample]:
        if self._choose is None:
            raise InputError("The recording is closed. Read it inside its `with` block, or open it again.")
        inputs, self._unread = self._unread or self._choose(), None
        return map(_as_sample, inputs.samples)

    def close(self) -> None:
        """Lets go of its files, which close once no iterator is left on them. The config stays usable."""
        self._choose = self._unread = None


def open_recording(
    path: PathLike,
    config: Paths = (),
    overrides: Overrides = (),
    *,
    topics: Mapping[str, str] | Sequence[str] = (),
    drop: Sequence[str] = (),
    odometry: PathLike | None = None,
    vision: VisionChoice | None = None,
) -> Recording:
    """Opens anything that `companion replay` takes. The arguments are that command's options, `overrides` being --set.

    Raises InputError if the recording cannot be read or navigated by.
    """
    if vision not in (None, *get_args(VisionChoice)):
        raise InputError(f"vision={vision!r}: give 'images', 'logged' or None.")
    drops = [parse_drop(text) for text in as_options(drop, "drop")]
    odometry_file = None if odometry is None else as_path(odometry, "odometry")
    named = [f"{sensor}={topic}" for sensor, topic in topics.items()] if isinstance(topics, Mapping) else topics
    reader, in_force = open_with_config(as_path(path, "path"), as_options(named, "topics"), config, overrides)
    return Recording(lambda: inputs_of(reader, in_force, drops, odometry_file, vision))


def open_with_config(path: Path, topics: Sequence[str], files: Paths, overrides: Overrides) -> tuple[Reader, Config]:
    reader = opening.open_recording(path, topics)
    config = load_for(reader, files, overrides)
    if isinstance(reader, BagRecording):
        reader.topics.suggest(read_topics(config.calibration))
    return reader, config


def inputs_of(
    reader: Reader, config: Config, drops: Sequence[Drop], odometry_file: Path | None, vision: VisionChoice | None
) -> Inputs:
    if isinstance(reader, OwnLog) and not odometry_file:
        return flown_inputs(reader, config, drops, vision)
    if vision:
        raise InputError("--vision is for the daemon's own log, replayed without --odometry. Leave it out.")
    return choose_inputs(reader, config, drops, odometry_file)


def _as_sample(item: Input) -> Sample:
    """A flight log also holds the vision tier's own records, and notes of frames whose images are not used."""
    if isinstance(item, AutopilotSample) or (isinstance(item, Frame) and item.images):
        return item
    return VisionRecord(item.time_ns, item)
