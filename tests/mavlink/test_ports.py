"""Real pseudo-terminals and loopback sockets, with the retries on a fake clock."""

import select
import socket
from contextlib import closing

import pytest

from companion.sim.autopilot.rig import LoopbackUdp, PseudoTerminal
from drivers.errors import InputError
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.ports import port_opener
from tests.mavlink.desk import MS, heartbeat, parse


class Link:
    def __init__(self, url):
        self.autopilot, self.now_ns, self.said = Autopilot(url, 921600, 250), 10**12, []

    def poll(self):
        select.select(self.autopilot.descriptors(), [], [], 0.002)
        self.now_ns += 10 * MS
        self.autopilot.poll(self.now_ns)
        self.said += [event.text for event in self.autopilot.take_events()]

    def until(self, condition):
        for _ in range(5000):
            self.poll()
            if condition():
                return
        pytest.fail(f"it never happened: {self.said}")

    def greet(self, peer, send, receive):
        """Our heartbeat must bring a request back."""
        self.until(self.autopilot.descriptors)
        send(heartbeat(9))
        heard = []
        self.until(
            lambda: (
                heard.extend(parse(receive()) if readable(peer) else [])
                or any(message.get_type() == "COMMAND_LONG" and message.target_system == 9 for message in heard)
            )
        )

    def close(self):
        self.autopilot.close()


def readable(peer):
    return bool(select.select([peer], [], [], 0)[0])


def bound(kind):
    peer = socket.socket(socket.AF_INET, kind)
    peer.bind(("127.0.0.1", 0))
    return peer


def free_address(kind):
    with bound(kind) as peer:
        return peer.getsockname()


def test_a_serial_device_may_appear_vanish_and_return(tmp_path):
    path = tmp_path / "ttyACM0"
    with closing(Link(str(path))) as link:
        link.until(lambda: link.said)
        for _ in range(2):
            with closing(PseudoTerminal()) as wire:
                path.symlink_to(wire.url)
                link.greet(wire, wire.write, wire.read)
                path.unlink()
            link.until(lambda: not link.autopilot.descriptors())
    assert sum("is up" in text for text in link.said) == 2


def test_a_full_serial_port_refuses_rather_than_waits():
    with closing(PseudoTerminal()) as wire, closing(port_opener(wire.url, 921600)()) as port:
        with pytest.raises(BlockingIOError):
            for _ in range(10**5):
                port.write(bytes(100))
        with pytest.raises(BlockingIOError):
            port.read()


def test_udpout_speaks_first():
    with closing(LoopbackUdp()) as wire, closing(Link(wire.url)) as link:
        link.until(wire.read)
        link.greet(wire, wire.write, wire.read)


@pytest.mark.parametrize("scheme", ["udp", "udpin"])
def test_udpin_answers_the_autopilot_and_not_a_ground_station(scheme):
    address = free_address(socket.SOCK_DGRAM)
    with (
        closing(Link(f"{scheme}:127.0.0.1:{address[1]}")) as link,
        bound(socket.SOCK_DGRAM) as vehicle,
        bound(socket.SOCK_DGRAM) as station,
    ):
        link.greet(vehicle, lambda data: vehicle.sendto(data, address), lambda: vehicle.recv(999))
        station.sendto(heartbeat(255, 190, 6, 8), address)
        for _ in range(120):
            link.poll()
        assert not readable(station)


def test_tcp_waits_for_its_server_and_reconnects():
    with bound(socket.SOCK_STREAM) as server, closing(Link(f"tcp:127.0.0.1:{server.getsockname()[1]}")) as link:
        for _ in range(100):
            link.poll()
        assert len(link.said) == 1
        server.listen()
        for _ in range(2):
            link.until(lambda: readable(server))
            with server.accept()[0] as peer:
                link.greet(peer, peer.sendall, lambda peer=peer: peer.recv(9999))


def test_tcpin_takes_one_client_after_another():
    address = free_address(socket.SOCK_STREAM)
    with closing(Link(f"tcpin:127.0.0.1:{address[1]}")) as link:
        for _ in range(2):
            link.until(link.autopilot.descriptors)
            with socket.create_connection(address) as peer:
                link.greet(peer, peer.sendall, lambda peer=peer: peer.recv(9999))
            link.until(lambda: not link.autopilot.descriptors())


@pytest.mark.parametrize(
    "url", ["", "udp:14540", "tcp::5760", "tcp:127.0.0.1:0", "udp:127.0.0.1:70000", "udp://127.0.0.1:1", "tcp:a..b:1"]
)
def test_a_bad_address_names_the_forms_that_work(url):
    with pytest.raises(InputError, match=r"link\.url.*KIND:HOST:PORT"):
        port_opener(url, 921600)
