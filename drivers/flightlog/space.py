"""The logs in a directory: their names, and the disk space that they may take."""

import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_NAME = re.compile(r"flight-(\d{5,})\.mcap")
_NUMBERED = re.compile(r"flight-(\d{5,})(\.mcap|-camchain\.yaml)")


def logs_in(directory: Path) -> list[Path]:
    """Oldest first, by number: a board with no battery clock dates its files at random."""
    with os.scandir(directory) as entries:
        found = [(_NAME.fullmatch(each.name), each) for each in entries if each.is_file(follow_symlinks=False)]
    return [directory / name for _, name in sorted((int(match[1]), each.name) for match, each in found if match)]


def calibration_paths(log: Path) -> tuple[Path, Path]:
    """The calibration that was refined in a log's flight, and the draft that it is written to first."""
    return log.with_name(f"{log.stem}-camchain.yaml"), log.with_name(f".{log.stem}-camchain.draft")


def next_path(directory: Path) -> Path:
    """A calibration outlasts a log that is moved away, and must not pass for that of a later flight."""
    numbers = [int(match[1]) for each in directory.iterdir() if (match := _NUMBERED.fullmatch(each.name))]
    return directory / f"flight-{max(numbers, default=0) + 1:05d}.mcap"


@dataclass(frozen=True, slots=True)
class Space:
    directory: Path
    quota_bytes: int
    floor_bytes: int  # to be left free

    def capacity_bytes(self) -> int:
        """What all logs together may take."""
        kept = sum(self._sizes().values())
        return max(min(self.quota_bytes, shutil.disk_usage(self.directory).free + kept - self.floor_bytes), 0)

    def reclaim(self, wanted_bytes: int, current: Path | None) -> bool:
        """Deletes the oldest logs until there is that much space. It deletes none if that cannot succeed."""
        sizes = self._sizes()
        available = min(
            self.quota_bytes - sum(sizes.values()), shutil.disk_usage(self.directory).free - self.floor_bytes
        )
        older = {path: size for path, size in sizes.items() if path != current}
        if available + sum(older.values()) < wanted_bytes:
            return False
        for path, size in older.items():
            if available >= wanted_bytes:
                break
            for each in *calibration_paths(path), path:
                each.unlink(missing_ok=True)
            available += size
        return True

    def _sizes(self) -> dict[Path, int]:
        sizes = {}
        for path in logs_in(self.directory):
            with suppress(FileNotFoundError):
                sizes[path] = path.stat().st_size
                sizes[path] += calibration_paths(path)[0].stat().st_size
        return sizes
