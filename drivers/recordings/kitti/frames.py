"""A KITTI drive's cameras: which folders they are, and which files make each frame."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.asl.format import CAMERAS
from drivers.recordings.images import read_image
from drivers.recordings.kitti.format import CAMERA_PAIRS, DATA_FOLDER, numbered_files
from drivers.recordings.kitti.stamps import read_stamps


class KittiFrames:
    """The cameras fire together, so files pair by number and take the left stamp. The right's jitters by 3 ms."""

    def __init__(self, drive: Path) -> None:
        self.folders: dict[str, Path] = {}
        self._files: dict[str, dict[int, Path]] = {}
        for pair in CAMERA_PAIRS:
            for name, folder in zip(CAMERAS, pair, strict=True):
                if files := numbered_files(drive / folder):
                    self.folders[name], self._files[name] = drive / folder, files
            if self.folders:
                break

    @property
    def times_ns(self) -> list[int]:
        """Of the frames that have a file, so that a drive trimmed by deleting files spans what is left."""
        return [stamp for index, stamp in self._stamps.items() if any(index in each for each in self._files.values())]

    def image_size(self) -> tuple[int, int]:
        name = next(iter(self.folders))
        for file in self._files[name].values():
            with suppress(InputError):
                height, width = read_image(file).shape
                return width, height
        raise InputError(f"{self.folders[name]}: none of its images can be read. Unpack the drive again.")

    def files(self, names: Sequence[str]) -> Iterator[tuple[int, tuple[Path, ...]]]:
        """Missing files are given too, for the reader to warn of."""
        return ((stamp, tuple(self._file(name, index) for name in names)) for index, stamp in self._stamps.items())

    @cached_property
    def _stamps(self) -> dict[int, int]:
        return next((read_stamps(folder, self._files[name]) for name, folder in self.folders.items()), {})

    def _file(self, name: str, index: int) -> Path:
        files = self._files[name]
        return files.get(index) or self.folders[name] / DATA_FOLDER / f"{index:010d}{next(iter(files.values())).suffix}"
