"""Runs cases on all cores, and keeps each finished one on disk so that an interrupted run resumes."""

import hashlib
import json
import logging
import sys
import time
import traceback
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, dataclass
from logging.handlers import BufferingHandler
from pathlib import Path

import cv2
import numpy as np
import scipy

from companion.service.memory import keep_freed_memory
from tools.bench.benchmark import Job, Values

ROOT = Path(__file__).resolve().parents[2]
_SOURCES = "companion", "drivers", "tools"
# These only present results, so a change to one of them should not cost a new run.
_PRESENTATION = {Path(__file__).resolve().with_name(name) for name in ("comparison.py", "docs.py", "results.py")}


@dataclass(frozen=True, slots=True)
class Outcome:
    values: Values
    cpu_s: float
    error: str | None = None  # the traceback of a crash, or of an exception that the estimator logged


def label_of(job: Job) -> str:
    arguments = [*map(repr, job.args), *(f"{key}={value!r}" for key, value in job.keywords.items())]
    return f"{job.func.__module__}.{job.func.__name__}({', '.join(arguments)})"


def source_digest(root: Path = ROOT, folders: Sequence[str] = _SOURCES) -> str:
    """Of all that a case's values depend on, but for the recordings."""
    digest = hashlib.sha256(f"{sys.version} {np.__version__} {scipy.__version__} {cv2.__version__}".encode())
    for path in sorted(path for folder in folders for path in (root / folder).rglob("*")):
        if path.suffix in (".py", ".yaml") and path not in _PRESENTATION:
            digest.update(str(path.relative_to(root)).encode() + path.read_bytes())
    return digest.hexdigest()[:16]


class Runner:
    def __init__(self, cache: Path, workers: int | None, is_fresh: bool = False) -> None:
        """With `is_fresh`, the cache is written but not read."""
        self._cache, self._workers, self._is_fresh = cache, workers, is_fresh
        self.outcomes: dict[str, Outcome] = {}  # by label
        cache.mkdir(parents=True, exist_ok=True)

    def run(self, pooled: Iterable[Job], alone: Iterable[Job] = ()) -> None:
        """A case that is listed twice runs once."""
        batches = [self._pending(pooled), *([job] for job in self._pending(alone))]
        finished = (each for batch in batches if batch for each in self._in_pool(batch))
        for number, (label, outcome) in enumerate(finished, 1):
            self.outcomes[label] = outcome
            if not outcome.error:
                self._store(label, outcome)
            state = "FAILED" if outcome.error else f"{outcome.cpu_s:.0f} s"
            print(f"[{number}/{sum(map(len, batches))}] {label[:100]}: {state}", file=sys.stderr, flush=True)

    def _pending(self, jobs: Iterable[Job]) -> list[Job]:
        by_label = {label_of(job): job for job in jobs}
        for label in by_label:
            if not self._is_fresh and (path := self._path_of(label)).exists():
                stored = json.loads(path.read_text())
                self.outcomes[label] = Outcome(stored["values"], stored["cpu_s"])
        return [job for label, job in by_label.items() if label not in self.outcomes]

    def _in_pool(self, jobs: Sequence[Job]) -> Iterator[tuple[str, Outcome]]:
        pool = ProcessPoolExecutor(1 if len(jobs) == 1 else self._workers, initializer=_prepare_worker)
        try:
            labels = {pool.submit(_attempt, job): label_of(job) for job in jobs}
            for future in as_completed(labels):
                error = future.exception()  # a worker was killed, or crashed in a library
                yield labels[future], Outcome({}, 0.0, repr(error)) if error else future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _store(self, label: str, outcome: Outcome) -> None:
        """By a rename, so that an interruption leaves no half-written file."""
        path = self._path_of(label)
        path.with_suffix(".part").write_text(json.dumps({"case": label, **asdict(outcome)}))
        path.with_suffix(".part").replace(path)

    def _path_of(self, label: str) -> Path:
        return self._cache / f"{hashlib.sha256(label.encode()).hexdigest()[:16]}.json"


def _prepare_worker() -> None:
    """As in the product."""
    cv2.setNumThreads(1)
    keep_freed_memory()


def _attempt(job: Job) -> Outcome:
    """The estimator survives a bug by restarting, so a bug may show only in its log."""
    logger, logged = logging.getLogger("companion.failures"), BufferingHandler(sys.maxsize)
    logger.addHandler(logged)
    start_s = time.process_time()
    try:
        values = {key: np.asarray(value, dtype=float).tolist() for key, value in job().items()}
        error = logged.format(logged.buffer[0]) if logged.buffer else None
    except Exception:
        values, error = {}, traceback.format_exc()
    finally:
        logger.removeHandler(logged)
    return Outcome(values, time.process_time() - start_s, error)
