"""`companion status`."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.live import Live
from rich.text import Text

from companion.cli.common import ConfigOption, SetOption, console
from companion.config.places import log_directory, or_the_services

_EVERY_S = 0.5
_STUCK_AFTER_S = 2.0


def status(
    config: ConfigOption = None,
    settings: SetOption = None,
    once: Annotated[bool, typer.Option("--once", help="Print it once, as happens anyway without a terminal.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print it once, as JSON.")] = False,
) -> None:
    """Show the running daemon's health, live. Exits 1 if no daemon answers."""
    from companion.config.loading import load_config

    directory = log_directory(load_config(or_the_services(config), settings or []).log)
    health = _ask(directory)
    if console.is_terminal and not (once or as_json):
        with Live(console=console, auto_refresh=False) as live:
            while True:
                live.update(Text(_describe(health)), refresh=True)
                time.sleep(_EVERY_S)
                health = _ask(directory)
    console.print(json.dumps(health) if as_json and isinstance(health, dict) else _describe(health))
    if isinstance(health, str):
        raise typer.Exit(1)


def _ask(directory: Path) -> dict[str, Any] | str:
    from companion.service.local_sockets import read_status, why_unreachable

    try:
        return read_status(directory) or why_unreachable(directory)
    except OSError as error:
        return why_unreachable(directory, error)


def _describe(health: dict[str, Any] | str) -> str:
    from companion.service.health import headline, map_in_words

    if isinstance(health, str):
        return health
    output, link, camera, log, warning = (health[key] for key in ("output", "link", "camera", "log", "warning"))
    place = ", ".join(f"{each:z.2f}" for each in output["position_m"])
    rows = {
        "Poses": f"{output['rate_hz']:.0f} Hz"
        + _if_known(output["deviation_m"], f" at [{place}] m, standard deviation {{:.2f}}"),
        "Link": f"{link['autopilot'] or 'no autopilot'}, IMU {link['imu_rate_hz']:.0f} Hz, "
        f"{link['bytes_per_s'] / 1000:.1f} kB/s" + _if_known(link["round_trip_s"], ", round trip {:.1f} ms", 1000),
        "Camera": camera["obstacle"]
        or f"{camera['rate_hz']:.0f} Hz, {camera['skipped_hz']:.0f} Hz skipped, {camera['busy_share']:.0%} busy, "
        f"up to {camera['most_features']} features"
        + _if_known(camera["exposure_s"], ", exposure {:.1f} ms", 1000),
        **{
            name.replace("gps", "GPS"): ": ".join(filter(None, (each["phase"], each["reason"])))
            for name, each in health["sources"].items()
        },
        **({"Keyframes": map_in_words(health["map"])} if health.get("map", {}).get("is_enabled") else {}),
        "Scale": _if_known(health["scale"], "{:.3f}") or "unknown",
        "Vibration": _if_known(health["vibration_m_s2"], "{:.1f} m/s2"),
        "Log": "; ".join(filter(None, (log["path"] and f"{log['path']}, {log['size_mb']:.0f} MB", log["obstacle"])))
        or "none",
        "Warning": f"{warning['text']} ({warning['age_s']:.0f} s ago)" if warning["text"] else "none",
    }
    is_stuck = health["age_s"] > _STUCK_AFTER_S
    first = f"The flight loop has been stuck for {health['age_s']:.0f} s" if is_stuck else headline(health)
    lines = [first, *(f"{name[0].upper() + name[1:]:<11}{text}" for name, text in rows.items())]
    for code, each in health.get("findings", {}).items():  # a daemon that was started before an upgrade has none
        lines.append(f"{'Finding':<11}{code}: {each['text']} ({each['age_s']:.0f} s ago)")
        lines.append(f"{'':<11}{each['remedy']}")
    return "\n".join(lines)


def _if_known(number: object, form: str, factor: float = 1.0) -> str:
    return form.format(factor * number) if isinstance(number, int | float) else ""
