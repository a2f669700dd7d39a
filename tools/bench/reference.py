"""Runs the estimator of an earlier commit in a process of its own, so that it can take turns with today's.

This file is also that process's program. It then imports the earlier source, so nothing at its top may be ours.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

COMMIT = "cf7e6b4"
_ROOT = Path(__file__).resolve().parents[2]


def reason_to_skip() -> str | None:
    found = subprocess.run(["git", "-C", _ROOT, "cat-file", "-e", COMMIT], capture_output=True, check=False)
    return f"commit {COMMIT} is not in this checkout's history." if found.returncode else None


@contextmanager
def earlier_estimator(clip: str, shared: Path) -> Iterator[Callable[[Sequence[Any]], float]]:
    """Gives a function that feeds it frames and IMU samples, and returns CPU seconds. `clip` has the calibration."""
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.run(["git", "-C", _ROOT, "archive", COMMIT], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        environment = os.environ | {"PYTHONPATH": source, "COMPANION_SHARED": str(shared)}
        command = [sys.executable, "-P", __file__, clip]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as child:

            def feed(samples: Sequence[Any]) -> float:
                assert child.stdin and child.stdout
                fields = [
                    (s.time_ns, s.images) if hasattr(s, "images") else (s.time_ns, s.gyro, s.accel) for s in samples
                ]
                pickle.dump(fields, child.stdin)
                child.stdin.flush()
                return float(child.stdout.readline())

            yield feed


def _serve(clip: str) -> None:
    import_module("cv2").setNumThreads(1)
    import_module("companion.service.memory").keep_freed_memory()
    records, calibration = import_module("drivers.samples"), import_module("tools.bench.data").real(clip).calibration
    pipeline = import_module("companion.replay").Pipeline(
        calibration, import_module("companion.config.schema").Config()
    )
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        samples = [
            (records.Frame if len(each) == 2 else records.ImuSample)(*each) for each in pickle.load(sys.stdin.buffer)
        ]
        before_s = time.process_time()
        for sample in samples:
            pipeline.feed(sample)
        print(time.process_time() - before_s, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
