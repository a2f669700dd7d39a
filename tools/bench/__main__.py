"""`python -m tools.bench [NAME ...]` prints each figure beside its target. It exits 1 if one is missed."""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import cv2

from companion.service.memory import keep_freed_memory
from drivers.errors import InputError
from tools.bench import (
    accuracy,
    altitude,
    calibration,
    cost,
    daemon,
    daemon_hour,
    endurance,
    faults,
    gps,
    kitti,
    link,
    logs,
    markers,
    orbslam,
    outliers,
    overload,
    photographs,
    rest,
    starts,
    streaming,
)
from tools.bench.table import Row, show

_BENCHMARKS: dict[str, tuple[str, Callable[[], list[Row]]]] = {
    "real": ("Real images and IMU", accuracy.run_real),
    "starts": ("Real images and IMU, from six start frames: median and worst", starts.run),
    "rendered": ("Rendered stereo images along real flights, with their real IMU", accuracy.run_rendered),
    "outliers": ("Adaptive update against plain rejection", outliers.run),
    "rest": ("Ten minutes at rest, rendered and simulated", rest.run),
    "link": ("The daemon over a pseudo-terminal, rendered and simulated", link.run),
    "overload": ("The demo with its vision process slowed sixfold, rendered", overload.run),
    "calibrate": ("The camera's rotation and a 40 ms offset, on real images and IMU", calibration.run),
    "cost": ("Cost per 752x480 frame", cost.run),
    "daemon": ("The daemon's start, delay and memory, rendered and simulated", daemon.run),
    "orbslam": ("Real ORB-SLAM2 tracks and IMU, GPS made from the truth: ATE, coverage, scale", orbslam.run),
    "logs": ("Autopilot logs against the autopilot's own estimate, unfitted", logs.run),
    "streaming": ("Peak memory of the readers, at one and ten times the length", streaming.run),
    "gps": ("Simulated flights with a troubled GPS: ATE", gps.run_flights),
    "nees": ("Mean position NEES, simulated", gps.run_nees),
    "faults": ("Faults of an external odometry, simulated: worst of the seeds", faults.run_external),
    "vio-faults": ("Faults of vio, on simulated tracks: worst of the seeds", faults.run_vio),
    "photographs": ("Markers in real photographs", photographs.run),
    "marker-scale": ("Odometry wrong on each axis, a weaving take-off over a rendered pad", markers.run_scale),
    "marker-climb": (
        "The same with a straight, fast climb, and all axes wrong one way",
        partial(markers.run_climb, True),
    ),
    "marker-climb-mixed": ("The same with each axis wrong either way", partial(markers.run_climb, False)),
    "marker-landing": (
        "vio with a baseline 5 % wrong, rendered: one 0.5 m marker, 20 seeds",
        partial(markers.run_landing, True, 20),
    ),
    "pad-landing": ("The same with the printed pad, 8 seeds", partial(markers.run_landing, False, 8)),
    "kitti": ("The real KITTI drive, GPS dropped after 3 s: final level error", kitti.run),
    "high": ("A multirotor 600 m without GPS at 80 m, 10 seeds, rendered", altitude.run_multirotor),
    "wing-turns": (
        "Eight turns without GPS, 20 seeds, simulated tracks",
        partial(altitude.run_wing, "wing-turns", 20, True, 0.0023),
    ),
    "wing-rendered": ("The same, 5 seeds, rendered", partial(altitude.run_wing, "wing-turns", 5, False, 0.0023)),
    "wing-hour": (
        "An hour without GPS, 10 seeds, simulated tracks",
        partial(altitude.run_wing, "wing-hour", 10, True, 0.0046),
    ),
    "endurance": ("A long clean flight, simulated", partial(endurance.run, "external")),
    "vio-endurance": ("A long clean flight, on simulated tracks", partial(endurance.run, "vio")),
    "daemon-hour": ("An hour of the daemon, rendered and simulated", daemon_hour.run),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(_BENCHMARKS)}; all by default")
    names = parser.parse_args().names or list(_BENCHMARKS)
    if unknown := set(names) - set(_BENCHMARKS):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}: choose from {', '.join(_BENCHMARKS)}")
    cv2.setNumThreads(1)
    keep_freed_memory()
    missed = False
    for name in names:
        title, run = _BENCHMARKS[name]
        try:
            rows = run()
        except InputError as error:
            print(f"{name}: {error}", file=sys.stderr)
            missed = True
            continue
        show(title, rows)
        missed |= any(row.met is False for row in rows)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
