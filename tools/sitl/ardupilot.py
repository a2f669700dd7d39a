"""Runs the user's build of ArduCopter SITL on its JSON interface, and reads from its own log what it fused."""

import json
import select
import socket
import struct
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pymavlink import DFReader

from companion.geometry.rotations import quaternion_from_matrix
from drivers.mavlink.protocol import Message, mavlink
from drivers.samples import Array
from tools.sitl.autopilot import STEP_US, Airframe, Fusion, Ports, held, kill
from tools.sitl.links import Link
from tools.sitl.pilot import ArduPilotPilot, MissionError
from tools.sitl.quadrotor import Quadrotor
from tools.sitl.sensors import GPS_LATE_US, HOME, Fix, Sensors

_JSON_PORT, _SUBSTEP_US = 9002, 1000  # its IMU's filters expect 1 kHz
_SERVOS = struct.Struct("<HHI4H")
_ANSWER_WAIT_S = 20.0
_GPS_WEEK, _EXTERNAL_NAVIGATION, _POSITION_IS_VALID, _POSITION_TIMED_OUT = 2400, 6, 1 << 4, 1
_FAILSAFES = {5, 6, 7, 8, 9, 17, 20, 23, 26, 27, 29, 31}  # the subsystems of its ERR records
# A quadrotor with calibrated sensors and linear motors, with nobody at the sticks. Its GPS comes from the rig.
_AIRFRAME = {
    "FRAME_CLASS": 1,
    "FRAME_TYPE": 1,
    "MOT_THST_EXPO": 0,
    "MOT_THST_HOVER": 0.44,
    "FS_THR_ENABLE": 0,
    "INS_GYR_CAL": 1,
    "COMPASS_OFS_X": 5,
    "COMPASS_OFS_Y": 13,
    "COMPASS_OFS_Z": -18,
    "COMPASS_USE2": 0,
    "COMPASS_USE3": 0,
    "SIM_BARO_RND": 0.1,
    "SIM_TERRAIN": 0,
    "TERRAIN_ENABLE": 0,
    "GPS1_DELAY_MS": GPS_LATE_US // 1000,
    "PLND_ENABLED": 1,
    "PLND_TYPE": 1,
    "SERIAL0_OPTIONS": 1 << 10,  # the rig's own link forwards nothing
    "MAV1_OPTIONS": 1 << 1,
    "SERIAL2_PROTOCOL": 2,
    "SERIAL2_BAUD": 921,
    "SERIAL4_PROTOCOL": 2,
    "SERIAL4_BAUD": 115,
}


def is_build(folder: Path) -> bool:
    return (folder / "bin/arducopter").is_file()


class ArduPilot:
    """It listens on every interface, so it gets a network namespace that has only loopback."""

    def __init__(self, build: Path, folder: Path, ports: Ports, link: Link, airframe: Airframe, seed: int) -> None:
        """A second start in the same folder is a reboot: the parameters that were written are kept."""
        self.pilot = ArduPilotPilot(link)
        self._folder, self._link, self._sensors = folder, link, Sensors(np.random.default_rng([seed, 1]))
        folder.mkdir(exist_ok=True)
        parameters = _AIRFRAME | {"GPS1_TYPE": 14 * airframe.has_gps, "COMPASS_ENABLE": int(airframe.has_compass)}
        parameters |= dict(zip(("INS_GYRO_FILTER", "INS_ACCEL_FILTER"), airframe.filters_hz or (), strict=False))
        (folder / "airframe.parm").write_text("".join(f"{name} {value}\n" for name, value in parameters.items()))
        wired = {0: ports.pilot, 1: ports.radio, 2: ports.daemon, 4: ports.warnings}
        options = [f"--serial{each}=" + (f"uart:{wired[each]}" if each in wired else "none") for each in range(9)]
        options += ["--model=JSON:127.0.0.1", "--speedup=100", "--defaults=airframe.parm"]
        options += [f"--home={HOME.latitude_deg},{HOME.longitude_deg},{HOME.altitude_m},0"]
        ours, theirs = socket.socketpair()
        launcher = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("isolated.py")),
            str(theirs.fileno()),
            str(_JSON_PORT),
        ]
        with ours, (folder / "console.log").open("ab") as console:
            with theirs:
                self._process = subprocess.Popen(
                    ["unshare", "--map-root-user", "--net", *launcher, build / "bin/arducopter", *options],
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=console,
                    stderr=console,
                    pass_fds=[theirs.fileno()],
                    process_group=0,
                )
            descriptors = socket.recv_fds(ours, 16, 1)[1]
        if not descriptors:
            kill(self._process)
            raise MissionError(f"ArduPilot could not get a network namespace of its own. See {folder / 'console.log'}.")
        self._socket, self._frame = socket.socket(fileno=descriptors[0]), -1

    def step(self, quadrotor: Quadrotor, time_us: int, has_gps: bool, carry: Callable[[], None]) -> None:
        if fix := self._sensors.fix(quadrotor, time_us, has_gps):
            self._link.send(_gps_input(fix))
        for substep_us in range(time_us - STEP_US + _SUBSTEP_US, time_us + 1, _SUBSTEP_US):
            controls, address = self._motors()
            quadrotor.step(controls, _SUBSTEP_US / 1e6)
            imu = self._sensors.imu(quadrotor, _SUBSTEP_US).tolist()
            state = {
                "timestamp": substep_us * 1.00001e-6,  # it rounds each step down to whole microseconds
                "imu": {"gyro": imu[3:], "accel_body": imu[:3]},
                "position": quadrotor.position.tolist(),
                "quaternion": quaternion_from_matrix(quadrotor.attitude).tolist(),
                "velocity": quadrotor.velocity.tolist(),
            }
            self._socket.sendto(f"\n{json.dumps(state, separators=(',', ':'))}\n".encode(), address)
        select.select([self._socket], [], [], _ANSWER_WAIT_S)  # it has then written this step's messages

    def close(self) -> None:
        kill(self._process)
        self._socket.close()

    def fusion(self, from_us: int, to_us: int) -> Fusion:
        records = _records(max(self._folder.glob("logs/*.BIN")))
        values = {each.Name: each.Value for each in records["PARM"]}

        def of_first_core(kind: str, field: str) -> Array:
            stamps_us, column = np.array(
                [(each.TimeUS, getattr(each, field)) for each in records[kind] if not each.C]
            ).T
            return held(stamps_us, column, from_us, to_us)

        is_ours = np.array([values[f"EK3_SRC{number}_POSXY"] == _EXTERNAL_NAVIGATION for number in (1, 2, 3)])
        on_ours = is_ours[of_first_core("XKFS", "SS").astype(int)]
        is_valid = of_first_core("XKF4", "SS").astype(int) & _POSITION_IS_VALID > 0
        is_valid &= of_first_core("XKF4", "TS").astype(int) & _POSITION_TIMED_OUT == 0
        # Without poses it goes on calling its position valid for 7 s, so a recent one is asked for too.
        taken_us = np.array([0, *(each.TimeUS for each in records["VISP"] if not each.Ign)])
        has_pose = np.arange(from_us, to_us, 10_000) - held(taken_us, taken_us, from_us, to_us) < 300_000
        is_fusing = on_ours & is_valid & has_pose
        passed = of_first_core("XKF4", "SP")[is_fusing] < 1
        resets = np.count_nonzero(np.diff(of_first_core("XKF4", "OFN")))
        errors = [each for each in records["ERR"] if from_us < each.TimeUS < to_us]
        failsafes = sum(each.Subsys in _FAILSAFES and each.ECode != 0 for each in errors)
        shares = float(is_fusing.mean()), float(passed.mean()) if len(passed) else 0.0
        version = records["VER"][0].FWS.partition(" (")[0]
        return Fusion(version, *shares, int(resets), float((~on_ours & is_valid).mean()), failsafes)

    def _motors(self) -> tuple[Array, tuple[str, int]]:
        """It repeats a frame that has waited a second for its answer."""
        while select.select([self._socket], [], [], _ANSWER_WAIT_S)[0]:
            packet, address = self._socket.recvfrom(256)
            _, _, frame, *pulses_us = _SERVOS.unpack_from(packet)
            if frame != self._frame or frame == 0:
                self._frame = frame
                return np.clip((np.array(pulses_us) - 1000) / 1000, 0, 1), address
        raise MissionError(f"ArduPilot has stopped. See {self._folder / 'console.log'}.")


def _gps_input(fix: Fix) -> Message:
    place = round(fix.place.latitude_deg * 1e7), round(fix.place.longitude_deg * 1e7), fix.place.altitude_m
    dilutions, accuracies = (0.8, 1.2), (0.2, *fix.accuracies_m)
    head = fix.time_us, 0, 0, fix.time_us // 1000, _GPS_WEEK, 3
    return mavlink.MAVLink_gps_input_message(*head, *place, *dilutions, *fix.velocity, *accuracies, fix.satellites)


def _records(path: Path) -> dict[str, list[Message]]:
    records: dict[str, list[Message]] = {kind: [] for kind in ("PARM", "VER", "XKF4", "XKFS", "VISP", "ERR")}
    log = DFReader.DFReader_binary(str(path), zero_time_base=True)
    while record := log.recv_match(type=list(records)):
        records[record.get_type()].append(record)
    log.close()
    return records
