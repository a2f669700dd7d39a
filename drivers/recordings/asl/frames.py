"""An ASL folder's cameras: which files make each frame, and the frames themselves."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from drivers.files.paths import Folder, child
from drivers.recordings.asl.format import IMAGE_FOLDER
from drivers.recordings.frames import decoded_frames, paired
from drivers.recordings.images import read_image
from drivers.recordings.text.tables import Table
from drivers.samples import CameraCalibration, Frame


def frame_files(tables: Sequence[Table]) -> Iterator[tuple[int, tuple[Path, ...]]]:
    folders = [Folder(child(table.path.parent, IMAGE_FOLDER)) for table in tables]
    for rows in paired(tables):
        # Only the name counts: exporters also write it with the folder it had on their own machine.
        names = (row.fields[0].replace("\\", "/").rpartition("/")[2] for row in rows)
        yield rows[0].time_ns, tuple(map(Folder.find, folders, names))


def load_frames(
    stamped_files: Iterable[tuple[int, tuple[Path, ...]]], cameras: Sequence[CameraCalibration], listing: Path
) -> Iterator[Frame]:
    """`listing` is the file of stamps."""
    if_none = f"{listing}: none of its images can be read. They belong in '{IMAGE_FOLDER}' beside it."
    return decoded_frames(stamped_files, read_image, cameras, str(listing.parents[1]), if_none)
