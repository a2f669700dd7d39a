"""Where the config and the daemon's files are when nobody says."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command line imports this module before it loads anything heavy
    from companion.config.schema import LogConfig

SERVICE_CONFIG = Path("/etc/companion/config.yaml")


def or_the_services(files: list[Path] | None) -> list[Path]:
    """On an aircraft, a command that is given no config means that of the service."""
    return files or ([SERVICE_CONFIG] if SERVICE_CONFIG.exists() else [])


def log_directory(config: "LogConfig") -> Path:
    """It holds the flight logs, the reset counter and the daemon's sockets."""
    if config.directory:
        return config.directory
    state_home = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not state_home.is_absolute():
        state_home = Path(os.path.expanduser("~/.local/state"))  # noqa: PTH111 - Path's own raises with no home
    return state_home / "companion"
