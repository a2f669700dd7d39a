"""Starts the user's build of PX4 SITL, and reads from its own log what it fused."""

import os
import signal
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyulog import ULog

from drivers.errors import InputError
from drivers.mavlink.ports import TcpServer
from drivers.samples import Array

_FIRST_PORT, _INSTANCES = 4560, range(20, 60)
_AIRFRAME = "10016"  # the stock quadrotor, for an outside simulator
# One estimator, in the mode and with the profile that log what it fuses; and nobody at the sticks.
_RIG_PARAMETERS = {
    "EKF2_MULTI_IMU": 1,
    "EKF2_MULTI_MAG": 1,
    "COM_RC_IN_MODE": 4,
    "COM_RCL_EXCEPT": 4,
    "SDLOG_PROFILE": 3,
}


@dataclass(frozen=True, slots=True)
class Fusion:
    version: str
    flag_share: float  # of the time in which `cs_ev_pos` was set
    fused_share: float  # of the poses that `estimator_aid_src_ev_pos` lists
    resets: int  # of its level position
    gps_share: float  # of the time in which `cs_gps` was set


def find_build(path: Path) -> Path:
    """From the program, its build folder or the source tree."""
    for build in path.parent.parent, path, path / "build/px4_sitl_default":
        if (build / "bin/px4").is_file() and (build / "etc").is_dir():
            return build.resolve()
    raise InputError(f"{path}: no PX4 SITL build is there. Give the folder that holds bin/px4 and etc.")


class Px4:
    """Its MAVLink runs on pseudo-terminals alone, and its simulator link on loopback."""

    def __init__(self, build: Path, folder: Path, onboard: str, pilot: str, parameters: Mapping[str, float]) -> None:
        self._folder = folder
        instance, self.port = _free_instance()
        (scripts := folder / "scripts").mkdir(parents=True)
        # Its start script looks for these two on the PATH first.
        settings = "".join(f"param set {name} {value}\n" for name, value in {**_RIG_PARAMETERS, **parameters}.items())
        (scripts / "px4-rc.params").write_text(settings)
        (scripts / "px4-rc.mavlink").write_text(
            f"mavlink start -d {onboard} -b 921600 -m onboard -Z\n"
            f"mavlink start -d {pilot} -b 921600 -m minimal -Z\n"
            f"mavlink stream -d {pilot} -s LOCAL_POSITION_NED -r 20\n"
        )
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PX4_")}
        environment |= {"PATH": f"{scripts}:{os.environ['PATH']}", "PX4_SYS_AUTOSTART": _AIRFRAME}
        with (folder / "console.log").open("wb") as console:
            self.process = subprocess.Popen(
                [build / "bin/px4", "-d", "-i", str(instance), "-w", folder, build / "etc"],
                env=environment | {"PX4_SIM_HOST_ADDR": "127.0.0.1"},
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                process_group=0,
            )

    def close(self) -> None:
        """In lockstep it cannot shut down once the simulator has stopped."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.port.close()

    def fusion(self, from_us: int, to_us: int) -> Fusion:
        names = ["estimator_status_flags", "estimator_aid_src_ev_pos", "vehicle_local_position"]
        log = ULog(str(min(self._folder.glob("log/*/*.ulg"))), names)
        topics = {each.name: each.data for each in log.data_list}
        grid_us = np.arange(from_us, to_us, 10_000)

        def held(topic: str, field: str) -> Array:
            stamps_us, values = topics[topic]["timestamp"], topics[topic][field]
            return np.asarray(values[np.maximum(stamps_us.searchsorted(grid_us, "right") - 1, 0)], float)

        aid = topics.get(names[1], {"timestamp": np.empty(0), "fused": np.empty(0)})
        fused = aid["fused"][(aid["timestamp"] > from_us) & (aid["timestamp"] < to_us)]
        resets = int(np.ptp(held(names[2], "xy_reset_counter")))
        gps = "cs_gps" if "cs_gps" in topics[names[0]] else "cs_gnss_pos"
        shares = float(held(names[0], "cs_ev_pos").mean()), float(fused.mean()) if len(fused) else 0.0
        version = ".".join(map(str, (log.get_version_info() or ())[:3]))
        return Fusion(version, *shares, resets, float(held(names[0], gps).mean()))


def _free_instance() -> tuple[int, TcpServer]:
    for instance in _INSTANCES:
        with suppress(OSError):
            return instance, TcpServer(("127.0.0.1", _FIRST_PORT + instance))
    raise InputError(f"No port from {_FIRST_PORT + _INSTANCES[0]} on is free for the simulator. Stop other runs.")
