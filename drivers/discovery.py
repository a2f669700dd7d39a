"""The cameras and serial ports that are present, the likeliest first.

Only /sys and the names in /dev are read. No device is opened, so none is disturbed, and no library or right is needed.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

SYSTEM_ROOT = Path("/")

_OAK = re.compile(r"03e7:(2485|f63[bc])")  # before and after its firmware boots
_REALSENSE = {"8086:0b07": "RealSense D435", "8086:0b3a": "RealSense D435i", "8086:0b5c": "RealSense D455"}
_AUTOPILOT = re.compile(r"px4|ardupilot|pixhawk|pixracer|cubepilot|fmu", re.IGNORECASE)
_IMAGE_SENSOR = re.compile(r"(imx|ov|ar)\d+\w*|arducam\w*")  # and not the focus motor beside it
_JETSON_CSI = "vi-output, "
_ARGUS = "nvarguscamerasrc sensor-id={} ! nvvidconv ! video/x-raw,width=960,height=540"
_SERIAL = re.compile(r"tty(ACM|USB|THS|AMA)\d+")
# The UART on each board's header, by a word of its model. On a Pi 5, serial0 is the debug connector.
_HEADER_UARTS = {
    "Raspberry Pi 5": "ttyAMA0",
    "Raspberry": "serial0",
    "Orin": "ttyTHS1",
    "Nano": "ttyTHS1",
    "Xavier": "ttyTHS0",
    "AGX": "ttyTHS0",
    "": "ttyTHS2",
}


class Found(NamedTuple):
    setting: str  # the value for `camera.source` or `link.url`
    description: str


def find_cameras(root: Path) -> list[Found]:
    return [*_stereo_modules(root), *_pi_cameras(root), *_video_devices(root)]


def find_serial_ports(root: Path) -> list[Found]:
    """An autopilot on USB comes first, and then the UART on the board's header. The kernel's console comes last."""
    model, consoles = _board_model(root), _text(root / "sys/class/tty/console/active").split()
    header = next(name for word, name in _HEADER_UARTS.items() if word in model)
    header_tty = (root / "dev" / header).resolve().name
    ranked = []
    for entry in _entries(root, "sys/class/tty"):
        if not (_SERIAL.fullmatch(entry.name) or entry.name == header_tty) or not (root / "dev" / entry.name).exists():
            continue
        if usb := _usb_device(entry):
            name = _usb_name(usb) or "a USB serial port"
            rank, found = 0 if _AUTOPILOT.search(name) else 2, Found(_lasting_path(root, "serial", entry.name), name)
        elif entry.name == header_tty:
            rank, found = 1, Found(f"/dev/{header}", "the UART on the board's header")
        else:
            rank, found = 3, Found(f"/dev/{entry.name}", "a UART")
        if entry.name in consoles:
            rank, found = rank + 2, found._replace(description=f"{found.description}, in use as the kernel's console")
        ranked.append((rank, found))
    return [found for _, found in sorted(ranked, key=lambda each: each[0])]


def _stereo_modules(root: Path) -> Iterator[Found]:
    """The serial numbers on USB are not those that the libraries go by, so they are left out."""
    for device in _entries(root, "sys/bus/usb/devices"):
        if _OAK.fullmatch(_usb_id(device)):
            yield Found("oak", "OAK-D")
        elif name := _REALSENSE.get(_usb_id(device)):
            is_slow = _text(device / "speed") in ("12", "480")
            yield Found("realsense", name + ", on USB 2, which is too slow for it" * is_slow)


def _pi_cameras(root: Path) -> list[Found]:
    if "Raspberry" not in _board_model(root):
        return []
    names = [_text(each / "name") for each in _entries(root, "sys/class/video4linux") if "subdev" in each.name]
    sensors = [match[0] for name in names if (match := _IMAGE_SENSOR.match(name))]
    if len(sensors) == 1:
        return [Found("libcamera", f"Raspberry Pi camera, {sensors[0]}")]
    # libcamera numbers them in an order of its own.
    return [Found(f"libcamera:{each}", f"Raspberry Pi camera, {' or '.join(sensors)}") for each in range(len(sensors))]


def _video_devices(root: Path) -> Iterator[Found]:
    """Most nodes are no cameras: a board has codecs and image processors, and a USB camera a node for metadata."""
    on_csi = 0
    for entry in _entries(root, "sys/class/video4linux"):
        name, usb = _text(entry / "name"), _usb_device(entry)
        if not (entry.name.startswith("video") and (root / "dev" / entry.name).exists()):
            continue
        if name.startswith(_JETSON_CSI):
            yield Found(_ARGUS.format(on_csi), f"Jetson CSI camera, {name.removeprefix(_JETSON_CSI)}")
            on_csi += 1
        elif usb and _text(entry / "index") == "0" and _usb_id(usb) not in _REALSENSE:
            yield Found(_lasting_path(root, "v4l", entry.name), _usb_name(usb) or name)


def _lasting_path(root: Path, kind: str, node: str) -> str:
    """udev's name for it, if there is one, because the number changes with the order of plugging in."""
    links = (each for each in _entries(root, f"dev/{kind}/by-id") if each.resolve().name == node)
    return next((f"/dev/{kind}/by-id/{each.name}" for each in links), f"/dev/{node}")


def _usb_device(entry: Path) -> Path | None:
    return next((each for each in (entry / "device").resolve().parents if (each / "idVendor").exists()), None)


def _usb_id(device: Path) -> str:
    return f"{_text(device / 'idVendor')}:{_text(device / 'idProduct')}"


def _usb_name(device: Path) -> str:
    return f"{_text(device / 'manufacturer')} {_text(device / 'product')}".strip()


def _board_model(root: Path) -> str:
    return _text(root / "sys/firmware/devicetree/base/model")


def _entries(root: Path, folder: str) -> list[Path]:
    """With video2 before video10."""
    return sorted((root / folder).glob("*"), key=lambda each: (len(each.name), each.name))


def _text(path: Path) -> str:
    """Empty if it cannot be read, as when the device has just been unplugged. A device chooses its own names."""
    try:
        return "".join(filter(str.isprintable, path.read_text(encoding="utf-8", errors="replace"))).strip()
    except OSError:
        return ""
