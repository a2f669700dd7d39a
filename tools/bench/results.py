"""The file of results: its format, and how a figure is written for a reader."""

import json
import math
import os
import platform
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path

from tools.bench.benchmark import Figure
from tools.bench.runner import ROOT

KEPT = Path(__file__).with_name("results.json")


@dataclass(frozen=True, slots=True)
class Result:
    """Of one variant of one benchmark."""

    commit: str
    machine: str
    cpu_s: int
    figures: dict[str, Figure]


Results = dict[str, Result]  # by `key_of`


def key_of(name: str, variant: str) -> str:
    return f"{name}:{variant}"


def read_results(path: Path) -> Results:
    def figure(fields: dict[str, object]) -> Figure:
        return Figure(**{**fields, "target": tuple(fields["target"])})  # type: ignore[arg-type]

    return {
        key: Result(**{**stored, "figures": {name: figure(each) for name, each in stored["figures"].items()}})
        for key, stored in (json.loads(path.read_text()) if path.exists() else {}).items()
    }


def write_results(path: Path, results: Results) -> None:
    """One line for each figure, so that a diff shows which ones changed."""
    blocks = []
    for key, result in sorted(results.items()):
        head = json.dumps({"commit": result.commit, "machine": result.machine, "cpu_s": result.cpu_s})[:-1]
        lines = [f"  {_json(name)}: {_json(asdict(figure))}" for name, figure in result.figures.items()]
        blocks.append(f'{_json(key)}: {head}, "figures": {{\n' + ",\n".join(lines) + "\n}}")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def current_commit() -> str:
    """The last one that changed the product. A plus sign marks changes that are not committed."""

    def git(*words: str) -> str:
        command = ["git", *words, "--", "companion", "drivers"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()

    try:
        return git("log", "-1", "--format=%h") + "+" * bool(git("status", "--porcelain"))
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def current_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), None)
    return f"{model or platform.machine()}, {os.cpu_count()} cores"


def number_text(value: float | None, unit: str = "", digits: int = 3) -> str:
    """With no exponent."""
    if value is None:
        return "failed"
    decimals = 0 if value == round(value) else max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:.{min(decimals, 6)}f}{unit if unit == '°' else ' ' + unit}".rstrip()


def target_text(figure: Figure) -> str:
    match figure.target:
        case None, None:
            return ""
        case None, most:
            return "0" if most == 0 else f"≤ {most:g}"
        case least, None:
            return f"≥ {least:g}"
        case least, most:
            return f"{least:g} to {most:g}"
    raise AssertionError(figure.target)


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
