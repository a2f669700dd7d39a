"""The files of a calibration on a board: the camchain with its deviations, and the page."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from companion.calibration.boards.fitting import BoardFit
from companion.config.loading import check_is_ours
from companion.preflight.lens_page import PAGE_HEADER, lens_page
from companion.preflight.lenses import Lenses, Outcome, RefusedError
from drivers.errors import InputError
from drivers.recordings.calibration.kalibr import write_camchain
from drivers.samples import Array, Calibration

_REMEDY = "Give --out another name."


class LensFiles:
    def __init__(self, out: Path, comment: str) -> None:
        """It refuses at once to replace a file of the user's, and not after minutes of waving."""
        if out.suffix.lower() == ".html":
            raise InputError(f"--out {out}: that is the name of the page. End the camchain's name with .yaml.")
        self.page = out.with_suffix(".html")
        self._out, self._comment = out, comment
        self._aside, self._earlier = (out.with_stem(f"{out.stem}-{each}") for each in ("lenses", "earlier"))
        self._refused_page = self.page.with_stem(f"{out.stem}-refused")
        for page in self.page, self._aside.with_suffix(".html"), self._refused_page:
            check_is_ours(page, PAGE_HEADER, _REMEDY)
        for camchain in self._aside, self._earlier:
            check_is_ours(camchain, f"# {comment}", _REMEDY)

    @contextmanager
    def page_of_refusal(self) -> Iterator[None]:
        """It has a name of its own, so that the page of the calibration in force stays."""
        try:
            yield
        except RefusedError as error:
            _write_page(self._refused_page, error.lenses)
            raise InputError(f"{error} See {self._refused_page}.") from None

    def write(self, outcome: Outcome) -> Path | None:
        """Returns where the earlier file went, if it had a mounting and this one has none."""
        is_kept = not outcome.mounted and self._out.exists() and b"T_cam_imu" in self._out.read_bytes()
        if is_kept:
            self._earlier.write_bytes(self._out.read_bytes())
        self._write(self._out, outcome)
        return self._earlier if is_kept else None

    def write_aside(self, lenses: Lenses) -> Path:
        """For lenses whose mounting has failed."""
        self._write(self._aside, Outcome(lenses))
        return self._aside

    def _write(self, path: Path, outcome: Outcome) -> None:
        fit, mounted = outcome.lenses.fit, outcome.mounted
        keys = _deviations(fit)
        if mounted:
            keys[0]["T_cam_imu_rotation_std"] = _rounded(mounted.found.turn_deviation)
            keys[0]["timeshift_cam_imu_std"] = _rounded(mounted.found.offset_deviation_s)
        calibration = mounted.calibration if mounted else Calibration(fit.cameras, unposed=str(path))
        write_camchain(path, calibration, self._comment, keys)
        _write_page(path.with_suffix(".html"), outcome.lenses)


def _write_page(path: Path, lenses: Lenses) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(lens_page(lenses), encoding="utf-8", errors="replace")


def _deviations(fit: BoardFit) -> list[dict[str, object]]:
    keys: list[dict[str, object]] = [
        {
            "intrinsics_std": _listed(deviations[:4]),
            "distortion_coeffs_std": _listed(deviations[4:]),
            "reprojection_error_px": _rounded(error_px),
        }
        for deviations, error_px in zip(fit.deviations, fit.errors_px, strict=True)
    ]
    if len(keys) > 1:
        keys[1]["T_cn_cnm1_rotation_std"] = _listed(fit.stereo_deviations[:3])
        keys[1]["T_cn_cnm1_translation_std"] = _listed(fit.stereo_deviations[3:])
    return keys


def _listed(values: Array) -> list[float]:
    return [_rounded(each) for each in values.tolist()]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
