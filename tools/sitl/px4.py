"""Flies PX4 over the HIL protocol: the user's SITL build, whose own log says what it fused, or a Pixhawk."""

import math
import os
import select
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from pyulog import ULog

from companion.sim.sensors.autopilot import pressure_at
from drivers.errors import InputError
from drivers.mavlink.ports import TcpServer
from drivers.mavlink.protocol import Message, mavlink
from drivers.samples import Array
from tools.sitl.autopilot import STEP_US, Airframe, Fusion, Ports, held, kill
from tools.sitl.links import Link, PortEnd
from tools.sitl.pilot import HEARD, MissionError, Px4Pilot
from tools.sitl.quadrotor import Quadrotor
from tools.sitl.sensors import Fix, Sensors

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
_SLOW_EVERY_US = 20_000
_IMU_FIELDS, _COMPASS_FIELDS, _BARO_FIELDS = 0x3F, 0x1C0, 0x1A00
_ANSWER_WAIT_S, _CONNECT_WAIT_S = 0.5, 30.0


def is_build(folder: Path) -> bool:
    return (folder / "bin/px4").is_file() and (folder / "etc").is_dir()


class Hil:
    """By itself this flies a Pixhawk in HITL mode, which keeps its own time."""

    def __init__(self, link: Link, pilot: Px4Pilot, seed: int, has_compass: bool = True) -> None:
        self.pilot = pilot
        self._link, self._sensors = link, Sensors(np.random.default_rng([seed, 1]))
        self._slow_fields = _BARO_FIELDS | _COMPASS_FIELDS * has_compass

    def step(self, quadrotor: Quadrotor, time_us: int, has_gps: bool, carry: Callable[[], None]) -> None:
        quadrotor.step(self.pilot.controls, STEP_US / 1e6)
        sensors, fields = self._sensors, _IMU_FIELDS | self._slow_fields * (time_us % _SLOW_EVERY_US == 0)
        readings = *sensors.imu(quadrotor, STEP_US).tolist(), *sensors.field_gauss(quadrotor).tolist()
        air = pressure_at(altitude_m := sensors.baro_altitude_m(quadrotor)) / 100, 0.0, altitude_m, 20.0
        messages = [mavlink.MAVLink_hil_sensor_message(time_us, *readings, *air, fields, 0)]
        self._link.send(*messages, *([_hil_gps(fix)] if (fix := sensors.fix(quadrotor, time_us, has_gps)) else []))

    def fusion(self, from_us: int, to_us: int) -> Fusion | None:
        return None

    def close(self) -> None:
        self._link.end.close()


class Px4(Hil):
    """Its MAVLink runs on pseudo-terminals alone, and its simulator link on loopback."""

    def __init__(self, build: Path, folder: Path, ports: Ports, link: Link, airframe: Airframe, seed: int) -> None:
        """A second start in the same folder is a reboot: the parameters that were written are kept."""
        self._folder = folder
        instance, port = _free_instance()
        super().__init__(Link(PortEnd(port)), Px4Pilot(link, is_our_process=True), seed, airframe.has_compass)
        (scripts := folder / "scripts").mkdir(parents=True, exist_ok=True)
        # Its start script looks for these two on the PATH first.
        parameters = _RIG_PARAMETERS | {"SYS_HAS_MAG": int(airframe.has_compass)}
        (scripts / "px4-rc.params").write_text("".join(f"param set {name} {n}\n" for name, n in parameters.items()))
        # SITL has no MAV_n_FORWARD, for which -f stands: it is set as on TELEM1 and USB, and not as on TELEM2.
        (scripts / "px4-rc.mavlink").write_text(
            f"mavlink start -d {ports.daemon} -b 921600 -m onboard -Z\n"
            f"mavlink start -d {ports.radio} -b 57600 -r 1200 -f -Z\n"
            f"mavlink start -d {ports.warnings} -b 115200 -m minimal -f -Z\n"
            f"mavlink start -d {ports.pilot} -b 921600 -m minimal -Z\n"
            f"mavlink stream -d {ports.pilot} -s LOCAL_POSITION_NED -r 20\n"
        )
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PX4_")}
        environment |= {"PATH": f"{scripts}:{os.environ['PATH']}", "PX4_SYS_AUTOSTART": _AIRFRAME}
        with (folder / "console.log").open("ab") as console:
            self._process = subprocess.Popen(
                [build / "bin/px4", "-d", "-i", str(instance), "-w", folder, build / "etc"],
                env=environment | {"PX4_SIM_HOST_ADDR": "127.0.0.1"},
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                process_group=0,
            )
        if not select.select([port], [], [], _CONNECT_WAIT_S)[0]:
            self.close()
            raise MissionError(f"PX4 did not connect. See {folder / 'console.log'}.")
        self._link.receive(())  # accepts it

    def step(self, quadrotor: Quadrotor, time_us: int, has_gps: bool, carry: Callable[[], None]) -> None:
        """Lockstep begins with its first motor command. Until then it is given a step's time."""
        super().step(quadrotor, time_us, has_gps, carry)
        until_s = time.monotonic() + (_ANSWER_WAIT_S if self.pilot.is_simulated else STEP_US / 1e6)
        while time.monotonic() < until_s:
            select.select([self._link.end], [], [], 0.001)
            messages = self._link.receive(HEARD)
            for message in messages:
                self.pilot.receive(message)
            if any(each.get_type() == "HIL_ACTUATOR_CONTROLS" for each in messages):
                return
            carry()

    def close(self) -> None:
        kill(self._process)
        super().close()

    def fusion(self, from_us: int, to_us: int) -> Fusion:
        names = ["estimator_status_flags", "estimator_aid_src_ev_pos", "vehicle_local_position", "vehicle_status"]
        log = ULog(str(max(self._folder.glob("log/*/*.ulg"), key=lambda path: path.stat().st_size)), names)
        topics = {each.name: each.data for each in log.data_list}

        def of(topic: str, field: str) -> Array:
            return held(topics[topic]["timestamp"], topics[topic][field], from_us, to_us)

        aid = topics.get(names[1], {"timestamp": np.empty(0), "fused": np.empty(0)})
        fused = aid["fused"][(aid["timestamp"] > from_us) & (aid["timestamp"] < to_us)]
        resets = int(np.ptp(of(names[2], "xy_reset_counter")))
        gps = "cs_gps" if "cs_gps" in topics[names[0]] else "cs_gnss_pos"
        shares = float(of(names[0], "cs_ev_pos").mean()), float(fused.mean()) if len(fused) else 0.0
        version = "PX4 " + ".".join(map(str, (log.get_version_info() or ())[:3]))
        failsafes = int((np.diff(of(names[3], "failsafe"), prepend=0) > 0).sum())
        return Fusion(version, *shares, resets, float(of(names[0], gps).mean()), failsafes)


def _hil_gps(fix: Fix) -> Message:
    north, east, down = (round(each) for each in 100 * fix.velocity)
    place = fix.place
    where = round(place.latitude_deg * 1e7), round(place.longitude_deg * 1e7), round(place.altitude_m * 1000)
    course = round(100 * math.degrees(math.atan2(east, north))) % 36000
    accuracies_cm = (round(100 * each) for each in fix.accuracies_m)
    motion = round(math.hypot(north, east)), north, east, down, course
    return mavlink.MAVLink_hil_gps_message(fix.time_us, 3, *where, *accuracies_cm, *motion, fix.satellites)


def _free_instance() -> tuple[int, TcpServer]:
    for instance in _INSTANCES:
        with suppress(OSError):
            return instance, TcpServer(("127.0.0.1", _FIRST_PORT + instance))
    raise InputError(f"No port from {_FIRST_PORT + _INSTANCES[0]} on is free for the simulator. Stop other runs.")
