"""What `companion init` finds, on a made-up /sys and /dev."""

import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.config.loading import load_config
from companion.preflight.files import read_files
from drivers import discovery
from drivers.discovery import find_cameras, find_serial_ports
from drivers.errors import InputError


class Machine:
    def __init__(self, root):
        self.root = root

    def write(self, folder, **files):
        (self.root / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (self.root / folder / name).write_text(f"{text}\n")

    def link(self, path, target):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).symlink_to(self.root / target)

    def board(self, model, console="tty1"):
        self.write("sys/firmware/devicetree/base", model=f"{model}\0")
        self.write("sys/class/tty/console", active=console)

    def usb(self, port, ids, product="", speed=5000):
        """Returns its first interface, below a hub."""
        vendor_id, product_id = ids.split(":")
        self.write("sys/devices/usb1", idVendor="1d6b", idProduct="0002", product="xHCI Host Controller")
        self.write(f"sys/devices/usb1/{port}", idVendor=vendor_id, idProduct=product_id, product=product, speed=speed)
        self.link(f"sys/bus/usb/devices/{port}", f"sys/devices/usb1/{port}")
        return f"sys/devices/usb1/{port}/{port}:1.0"

    def node(self, node, parent="sys/devices/platform/soc", by_id=None, **files):
        kind = "tty" if node.startswith("tty") else "video4linux"
        self.write(folder := f"{parent}/{kind}/{node}", **files)
        self.link(f"{folder}/device", parent)
        self.link(f"sys/class/{kind}/{node}", folder)
        self.write("dev", **{node: ""})
        if by_id:
            self.link(f"dev/{'serial' if kind == 'tty' else 'v4l'}/by-id/{by_id}", f"dev/{node}")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(discovery, "SYSTEM_ROOT", tmp_path / "root")
    monkeypatch.chdir(tmp_path)
    return Machine(tmp_path / "root")


def init(tmp_path, *options):
    result = CliRunner().invoke(app, ["init", *options])
    assert result.exit_code == 0, result.output
    return result.output, load_config([tmp_path / "companion.yaml"], [])


def settings(found):
    return [each.setting for each in found]


def test_a_jetson_with_a_realsense_and_a_pixhawk_on_usb(machine, tmp_path):
    machine.board("NVIDIA Jetson Orin Nano Developer Kit")
    camera = machine.usb("1-1", "8086:0b3a", speed=480)
    for number in range(2):
        machine.node(f"video{number}", camera, name="Intel(R) RealSense(TM) Depth Ca", index=number)
    machine.usb("1-4", "8086:0aaa", "Bluetooth")
    machine.node("video2", name="vi-output, imx219 9-0010", index=0)
    machine.node("ttyUSB0", machine.usb("1-3", "0403:6001", "FT232R USB UART") + "/ttyUSB0")
    machine.node("ttyACM0", machine.usb("1-2", "3185:0035", "PX4 FMU v6X.x"), by_id="usb-PX4_FMU-if00")
    for name in "ttyTHS1", "ttyTHS2", "ttyS0", "tty1":
        machine.node(name)
    output, config = init(tmp_path, "--facing", "down")
    assert (config.camera.source, config.camera.rotation_deg, config.calibration) == ("realsense", (0, -90, 0), ())
    assert config.link.url == "/dev/serial/by-id/usb-PX4_FMU-if00"
    assert "RealSense D435i, on USB 2" in output and "FT232R" in output and "--board" not in output
    assert settings(find_serial_ports(machine.root))[1:] == ["/dev/ttyTHS1", "/dev/ttyUSB0", "/dev/ttyTHS2"]
    assert [each.split()[0] for each in settings(find_cameras(machine.root))] == ["realsense", "nvarguscamerasrc"]


def test_a_pi_5_with_its_own_camera_is_told_to_calibrate(machine, tmp_path):
    machine.board("Raspberry Pi 5 Model B Rev 1.0", console="ttyAMA10 tty1")
    for number, name in enumerate(["csi2", "pisp-fe", "imx708_wide", "dw9807 10-000c"]):
        machine.node(f"v4l-subdev{number}", name=name, index=0)
    for node, name in ("video0", "rp1-cfe-csi2_ch0"), ("video19", "rpivid"), ("video20", "pispbe-input"):
        machine.node(node, name=name, index=0)
    for name in "ttyAMA10", "ttyAMA0":
        machine.node(name)
    machine.link("dev/serial0", "dev/ttyAMA10")
    output, config = init(tmp_path)
    assert (config.camera.source, config.link.url, config.camera.rotation_deg) == ("libcamera", "/dev/ttyAMA0", None)
    assert "companion calibrate --board SPEC --config companion.yaml --out camchain-imucam.yaml" in output
    assert "imx708_wide" in output and "Also found camera" not in output and "the kernel's console" in output
    machine.node("v4l-subdev5", name="imx296 11-001a")
    assert settings(find_cameras(machine.root)) == ["libcamera:0", "libcamera:1"]


def test_a_pi_4_whose_uart_is_the_console_prefers_an_adapter(machine):
    machine.board("Raspberry Pi 4 Model B", console="ttyS0")
    machine.node("ttyS0")
    machine.link("dev/serial0", "dev/ttyS0")
    machine.node("ttyUSB0", machine.usb("1-3", "10c4:ea60") + "/ttyUSB0")
    assert settings(find_serial_ports(machine.root)) == ["/dev/ttyUSB0", "/dev/serial0"]


def test_a_usb_camera_goes_by_its_lasting_name_and_check_says_how_to_calibrate_it(machine, tmp_path):
    camera = machine.usb("1-1", "32e4:9750", "3D USB\x1b Camera")
    for number in range(2):
        machine.node(f"video{number}", camera, f"usb-3D-video-index{number}", name="3D USB Camera", index=number)
    output, config = init(tmp_path)
    assert config.camera.source == "/dev/v4l/by-id/usb-3D-video-index0" and "(3D USB Camera)" in output
    for each in config, config.model_copy(update={"calibration": ()}):
        with pytest.raises(InputError, match="Make one with `companion calibrate --board SPEC`"):
            read_files(each)
    machine.usb("1-2", "03e7:2485")
    assert settings(find_cameras(machine.root)) == ["oak", config.camera.source]


def test_with_nothing_present_it_says_so_and_names_the_usual(machine, tmp_path):
    output, config = init(tmp_path)
    assert (config.camera.source, config.link.url) == ("oak", "/dev/ttyTHS2")
    assert "No camera was found" in output and "No serial port was found" in output


def test_what_is_given_wins(machine, tmp_path):
    machine.usb("1-2", "03e7:2485")
    (tmp_path / "camchain-imucam.yaml").touch()
    output, config = init(tmp_path, "--camera", "/dev/video7", "--link", "/dev/ttyS3")
    assert (config.camera.source, config.link.url) == ("/dev/video7", "/dev/ttyS3")
    assert output.startswith("Wrote") and "--board" not in output
