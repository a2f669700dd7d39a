"""config/mavlink-router.conf in the real router, between the simulated Pixhawk, the real daemon and three clients."""

import configparser
import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.config.loading import load_config
from companion.sim.autopilot.messages import filler, odometry
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings, received_events, received_poses
from companion.sim.autopilot.rig import DaemonRig, LoopbackUdp, PseudoTerminal
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.samples import NS_PER_S, ExternalPose
from tests.waiting import until

pytestmark = pytest.mark.real_time

RECIPE = Path(__file__).parents[2] / "config/mavlink-router.conf"
ROUTER = shutil.which(os.environ.get("MAVLINK_ROUTERD") or "mavlink-routerd")
AUTOPILOT, DAEMON, STATION, PROGRAM, ODOMETRY = 1, 197, 190, 192, 191  # component ids
IMUS = {"HIGHRES_IMU", "SCALED_IMU", "RAW_IMU"}
POSES = {"VISION_POSITION_ESTIMATE", "ODOMETRY"}
STRAY_STAMP = 77


def read_recipe():
    recipe = configparser.ConfigParser()
    recipe.optionxform = str
    recipe.read_string(RECIPE.read_text())
    return recipe


class Client:
    """A pymavlink program that misbehaves: it answers TIMESYNC, on a clock of its own, without being asked."""

    def __init__(self, system, component, router_port=None):
        self.heard, self._due_s = [], 0
        self._link, self._system = mavlink.MAVLink(None, system, component), system
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self.port = self._socket.getsockname()[1]
        self._router = router_port and ("127.0.0.1", router_port)

    def send(self, message, component=None):
        link = mavlink.MAVLink(None, self._system, component) if component else self._link
        if self._router:
            self._socket.sendto(message.pack(link), self._router)

    def step(self):
        """Returns True twice a second."""
        try:
            while True:
                data, self._router = self._socket.recvfrom(65536)
                self.heard += self._link.parse_buffer(data) or []
        except BlockingIOError:
            pass
        if time.monotonic() < self._due_s:
            return False
        self._due_s = time.monotonic() + 0.5
        self.send(self._link.heartbeat_encode(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0))
        self.send(self._link.timesync_encode(STRAY_STAMP, STRAY_STAMP))
        self.send(self._link.command_long_encode(1, AUTOPILOT, mavlink.MAV_CMD_USER_1, *[0] * 8))
        return True

    def close(self):
        self._socket.close()


def kinds(messages, component):
    return {each.get_type() for each in messages if each.get_srcComponent() == component}


def free_ports(count):
    with ExitStack() as stack:
        return [int(stack.enter_context(closing(LoopbackUdp())).url.rpartition(":")[2]) for _ in range(count)]


@contextmanager
def running_router(directory, device, ports):
    """Only the device and the ports differ from the recipe, so that no program of this machine is disturbed."""
    recipe = read_recipe()
    recipe["UartEndpoint autopilot"]["Device"] = device
    for name, port in ports.items():
        recipe[f"UdpEndpoint {name}"]["Port"] = str(port)
    text, path, log_path = RECIPE.read_text(), directory / "main.conf", directory / "router.log"
    for name, section in read_recipe().items():  # replaced in the text, so that the router reads the comments too
        for key, value in section.items():
            text = text.replace(f"\n{key} = {value}\n", f"\n{key} = {recipe[name][key]}\n", 1)
    path.write_text(text)
    (no_overrides := directory / "config.d").mkdir()
    command = [ROUTER, "--conf-file", path, "--conf-dir", no_overrides]
    with log_path.open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as router:
        try:
            until(lambda: router.poll() is not None or log_path.read_text().count("Opened UDP") == len(ports))
            assert router.poll() is None, log_path.read_text()
            yield
        finally:
            router.kill()


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    if not ROUTER:
        pytest.skip("needs mavlink-routerd on PATH, or its path in MAVLINK_ROUTERD")
    directory = tmp_path_factory.mktemp("router")
    waypoints = [{"up_m": 5}, {"forward_m": 15, "up_m": 7}, {"forward_m": 25, "right_m": 20, "up_m": 5}]
    scenario = {
        "duration_s": 14,
        "route": {"start_in_air": True, "land": False, "speed_m_s": 3, "waypoints": waypoints},
        "gps": {"horizontal_error_m": 0.2, "vertical_error_m": 0.3},
        "odometry": {"rate_hz": 20, "scale": 3},
    }
    flight = Flight(Scenario.model_validate(scenario), 1)
    samples = list(flight.autopilot_samples())
    raw_poses = [each for each in samples if isinstance(each, ExternalPose)]
    sensors = [each for each in samples if not isinstance(each, ExternalPose)]
    pixhawk = Pixhawk(sensors, PixhawkSettings(origin=flight.origin))
    with ExitStack() as stack:
        wire = stack.enter_context(closing(PseudoTerminal()))
        station = stack.enter_context(closing(Client(255, STATION)))
        ports = dict(zip(("companion", "programs", "odometry"), free_ports(3), strict=True))
        stack.enter_context(running_router(directory, wire.url, ports | {"ground_station": station.port}))
        program = stack.enter_context(closing(Client(1, PROGRAM, ports["programs"])))
        slam = stack.enter_context(closing(Client(1, ODOMETRY, ports["odometry"])))

        def step():
            while raw_poses and raw_poses[0].time_ns <= pixhawk.flight_ns:
                slam.send(odometry(raw_poses[0], raw_poses.pop(0).time_ns))
            station.step()
            if slam.step():
                slam.send(filler("ODOMETRY"), component=DAEMON)  # the id that many such programs come with
            if program.step():
                program.send(filler("VISION_POSITION_ESTIMATE"))
                program.send(filler("ODOMETRY"))
                program.send(filler("ATT_POS_MOCAP"))
                # Broadcasts that this flight lacks, for the ground station's filter.
                for name in "LANDING_TARGET", "SCALED_IMU", "RAW_IMU":
                    program.send(filler(name))

        url = f"udpin:127.0.0.1:{ports['companion']}"
        link = SimpleNamespace(url=url, fileno=wire.fileno, read=wire.read, write=wire.write)
        with DaemonRig(link, None, directory) as rig:
            rig.fly(pixhawk, step)
    received = [each.message for each in pixhawk.received]
    return SimpleNamespace(
        flight=flight, pixhawk=pixhawk, received=received, station=station.heard, program=program.heard, log=rig.log()
    )


def test_the_recipe_stays_on_loopback_and_fits_the_example_config():
    recipe = read_recipe()
    assert recipe["General"]["TcpServerPort"] == "0"
    assert {section["Address"] for section in recipe.values() if "Address" in section} == {"127.0.0.1"}
    url = load_config([RECIPE.with_name("external_odometry.yaml")], []).link.url
    assert url == f"udpin:127.0.0.1:{recipe['UdpEndpoint companion']['Port']}"


def test_the_daemon_flies_on_odometry_that_comes_through_the_router(flown):
    poses = received_poses(flown.pixhawk)
    assert poses and poses[-1].time_ns > flown.flight.end_ns - NS_PER_S // 2, flown.log
    assert "Odometry arrives from component 191" in [event.text for event in received_events(flown.pixhawk)]
    assert flown.pixhawk.streams.rates_hz["HIGHRES_IMU"] == 250


def test_the_autopilot_gets_poses_and_timesync_from_the_daemon_alone(flown):
    guarded = [each for each in flown.received if each.get_type() in POSES | {"ATT_POS_MOCAP", "TIMESYNC"}]
    assert {(each.get_srcComponent(), each.get_type()) for each in guarded} == {
        (DAEMON, "VISION_POSITION_ESTIMATE"),
        (DAEMON, "TIMESYNC"),
    }
    assert flown.pixhawk.round_trips and not kinds(flown.received, ODOMETRY)


def test_the_ground_station_gets_telemetry_and_texts_but_none_of_the_fast_traffic(flown):
    assert kinds(flown.station, AUTOPILOT) >= {"HEARTBEAT", "ATTITUDE", "GLOBAL_POSITION_INT", "GPS_RAW_INT"}
    assert kinds(flown.station, DAEMON) == {"HEARTBEAT", "STATUSTEXT"}
    assert "LANDING_TARGET" in kinds(flown.received, PROGRAM)
    assert not {each.get_type() for each in flown.station} & {*IMUS, *POSES, "LANDING_TARGET", "TIMESYNC"}


def test_another_program_gets_the_imu_and_the_poses(flown):
    assert "HIGHRES_IMU" in kinds(flown.program, AUTOPILOT)
    assert "VISION_POSITION_ESTIMATE" in kinds(flown.program, DAEMON)


def test_both_can_command_the_autopilot(flown):
    for heard, component in (flown.station, STATION), (flown.program, PROGRAM):
        assert {each.target_component for each in heard if each.get_type() == "COMMAND_ACK"} == {component}
