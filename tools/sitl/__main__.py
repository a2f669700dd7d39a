"""`python -m tools.sitl PX4_BUILD` flies PX4 on the daemon's poses. It exits 1 if a target is missed."""

import argparse
import os
import sys
from pathlib import Path

from drivers.errors import InputError
from tools.bench.table import Row, show
from tools.sitl import missions
from tools.sitl.missions import FUSING_TARGET, HOLD_TARGET_M, LANDING_TARGET_M
from tools.sitl.pilot import MissionError
from tools.sitl.px4 import find_build
from tools.sitl.rig import Hardware


def rows_of(name: str, outcome: missions.Outcome) -> list[Row]:
    hold = Row("Hold", f"{outcome.hold_m:.2f} m", f"<= {HOLD_TARGET_M} m", outcome.hold_m <= HOLD_TARGET_M)
    rows = [
        Row("Hold, on GPS and vision", hold.measured) if name == "gps-loss" else hold,
        Row("Landing", f"{outcome.landing_m:.2f} m", f"<= {LANDING_TARGET_M} m", outcome.landing_m <= LANDING_TARGET_M),
        Row("PX4's error: largest change, largest step", f"{outcome.drift_m:.2f}, {outcome.step_m:.2f} m"),
        Row("The simulation's worst lag", f"{1000 * outcome.late_s:.0f} ms"),
    ]
    if fusion := outcome.fusion:
        measured = f"{fusion.flag_share:.1%} of the time; {fusion.fused_share:.1%} of poses fused"
        rows.append(
            Row(
                f"PX4 {fusion.version}: cs_ev_pos",
                measured,
                f">= {FUSING_TARGET:.0%}",
                fusion.flag_share >= FUSING_TARGET,
            )
        )
        rows.append(Row("Its GPS flag, and its resets of position", f"{fusion.gps_share:.0%}, {fusion.resets}"))
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.sitl", description=__doc__)
    parser.add_argument("build", nargs="?", default=os.environ.get("PX4_SITL"), help="by default $PX4_SITL")
    parser.add_argument(
        "--mission", action="append", choices=list(missions.PARAMETERS), help="repeatable; by default all"
    )
    parser.add_argument("--out", type=Path, default=Path("out/sitl"), help="each flight gets a new folder here")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--width", type=int, default=320, help="of the images")
    parser.add_argument("--rate", type=float, default=15, help="frames a second")
    parser.add_argument(
        "--hitl", nargs=2, metavar=("USB", "LINK"), help="a Pixhawk in HITL mode: its USB port, and the daemon's"
    )
    options = parser.parse_args()
    if not (options.build or options.hitl):
        parser.error("give the path of a PX4 SITL build, or --hitl")
    missed = False
    try:
        autopilot = Hardware(*options.hitl) if options.hitl else find_build(Path(options.build))
        for name in options.mission or missions.PARAMETERS:
            out = next(path for number in range(1, 10**6) if not (path := options.out / f"{name}-{number}").exists())
            rows = rows_of(
                name, missions.fly(name, autopilot, missions.world(options.width, options.rate, options.seed), out)
            )
            show(f"{name}: {out}", rows)
            missed |= any(row.met is False for row in rows)
    except (InputError, MissionError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, MissionError) else 2
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
