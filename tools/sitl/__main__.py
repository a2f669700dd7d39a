"""`python -m tools.sitl BUILD` flies PX4 or ArduPilot on the daemon's poses. It exits 1 if a target is missed."""

import argparse
import math
import os
import sys
from pathlib import Path

from drivers.errors import InputError
from tools.bench.table import Row, show
from tools.sitl import ardupilot, missions
from tools.sitl.map_log import MapOutcome
from tools.sitl.missions import (
    FOUND_TARGET_S,
    FUSING_TARGET,
    HOLD_TARGET_M,
    LANDING_TARGET_M,
    MAP_ERROR_TARGET_M,
    STEP_TARGET_M,
)
from tools.sitl.pilot import MissionError
from tools.sitl.rig import Hardware, find_build


def rows_of(name: str, outcome: missions.Outcome) -> list[Row]:
    hold = Row("Hold", f"{outcome.hold_m:.2f} m", f"<= {HOLD_TARGET_M} m", outcome.hold_m <= HOLD_TARGET_M)
    step = Row("Its largest step", f"{outcome.step_m:.2f} m", f"<= {STEP_TARGET_M} m", outcome.step_m <= STEP_TARGET_M)
    rows = [
        Row("Hold, on GPS and vision", hold.measured) if name == "gps-loss" else hold,
        Row("Landing", f"{outcome.landing_m:.2f} m", f"<= {LANDING_TARGET_M} m", outcome.landing_m <= LANDING_TARGET_M),
        Row("Largest change of the autopilot's error", f"{outcome.drift_m:.2f} m"),
        Row("Its largest step", step.measured) if name in ("blackout", *missions.MAP_MISSIONS) else step,
        Row("The simulation's worst lag", f"{1000 * outcome.late_s:.0f} ms"),
    ]
    if fusion := outcome.fusion:
        share, is_due = outcome.fusing_share, name != "square"
        title, warnings = f"{fusion.version} on our poses, of the time without GPS", "; ".join(outcome.warnings)
        rows += [
            Row(title, f"{share:.1%}", f">= {FUSING_TARGET:.0%}", share >= FUSING_TARGET),
            Row("Poses that it fused", f"{fusion.fused_share:.1%}"),
            Row("Its time on GPS, and its resets of position", f"{fusion.gps_share:.0%}, {fusion.resets}"),
            Row("Failsafes", str(fusion.failsafes), "0", not fusion.failsafes),
            Row("Poses on the radio", str(outcome.poses_on_radio), "0", not outcome.poses_on_radio),
            Row(
                "Warnings at the ground station", warnings or "none", "one" * is_due, bool(warnings) if is_due else None
            ),
        ]
    return rows + (_map_rows(outcome.map) if outcome.map else [])


def _map_rows(of_map: MapOutcome) -> list[Row]:
    def row(title: str, value: float, unit: str, most: float | None = None) -> Row:
        measured = f"{value:.2f} {unit}" if math.isfinite(value) else "none"
        return Row(title, measured) if most is None else Row(title, measured, f"<= {most:g} {unit}", value <= most)

    has_loop = math.isfinite(of_map.loop_s)
    return [
        Row("A loop closed and fused", f"at {of_map.loop_s:.1f} s" if has_loop else "none", "one", has_loop),
        row("The pose's error after it", of_map.loop_error_m, "m", MAP_ERROR_TARGET_M),
        row("The pose's error while lost", of_map.lost_error_m, "m"),
        row("Found again and fused, after", of_map.found_after_s, "s", FOUND_TARGET_S),
        row("The pose's error once found", of_map.found_error_m, "m", MAP_ERROR_TARGET_M),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.sitl", description=__doc__)
    default_build = os.environ.get("PX4_SITL") or os.environ.get("ARDUPILOT_SITL")
    parser.add_argument("build", nargs="?", default=default_build, help="by default $PX4_SITL or $ARDUPILOT_SITL")
    parser.add_argument("--mission", action="append", choices=missions.MISSIONS, help="repeatable; by default all")
    parser.add_argument("--out", type=Path, default=Path("out/sitl"), help="each flight gets a new folder here")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--width", type=int, default=320, help="of the images")
    parser.add_argument("--rate", type=float, default=15, help="frames a second")
    parser.add_argument(
        "--hitl", nargs=2, metavar=("USB", "LINK"), help="a Pixhawk in HITL mode: its USB port, and the daemon's"
    )
    parser.add_argument("--filters", nargs=2, type=float, metavar=("GYRO", "ACCEL"), help="ArduPilot's, in Hz")
    parser.add_argument("--no-compass", action="store_true", help="the aircraft has none")
    options = parser.parse_args()
    if not (options.build or options.hitl):
        parser.error("give the path of a SITL build, or --hitl")
    missed = False
    try:
        autopilot = Hardware(*options.hitl) if options.hitl else find_build(Path(options.build))
        if options.filters and not (isinstance(autopilot, Path) and ardupilot.is_build(autopilot)):
            raise InputError("--filters is for ArduPilot. PX4 does not filter the IMU that it sends.")
        for name in options.mission or missions.MISSIONS:
            out = next(path for number in range(1, 10**6) if not (path := options.out / f"{name}-{number}").exists())
            world = missions.world(options.width, options.rate, options.seed)
            rows = rows_of(name, missions.fly(name, autopilot, world, out, options.filters, not options.no_compass))
            show(f"{name}: {out}", rows)
            missed |= any(row.met is False for row in rows)
    except (InputError, MissionError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, MissionError) else 2
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
