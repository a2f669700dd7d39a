"""The real library's pipeline, calibration and messages. Only the device is a stand-in."""

import os
import subprocess
import sys
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from companion import rig
from companion.config.schema import Config
from drivers.cameras.camera import CameraSettings
from drivers.cameras.oak import OakDevice, is_version_2, load_depthai
from drivers.errors import InputError
from drivers.samples import Calibration
from tests.waiting import until

dai = load_depthai()
LEFT, RIGHT = dai.CameraBoardSocket.CAM_B, dai.CameraBoardSocket.CAM_C
VERSION_3 = Path(sys.prefix) / "depthai-3"
TERMS = [0.01 * (each + 1) for each in range(14)]


def eeprom(has_imu=False):
    handler = dai.CalibrationHandler()
    for socket in LEFT, RIGHT:
        handler.setCameraIntrinsics(socket, [[800, 0, 640], [0, 802, 400], [0, 0, 1]], 1280, 800)
        handler.setDistortionCoefficients(socket, TERMS)
    handler.setCameraExtrinsics(LEFT, RIGHT, np.eye(3).tolist(), [-7.46, 0, 0], [-7.5, 0, 0])
    if has_imu:
        handler.setImuExtrinsics(LEFT, [[0, -1, 0], [1, 0, 0], [0, 0, 1]], [1, 0, 0], [1, 0, 0])
    return handler


class Queue(list):
    def tryGetAll(self):
        if self and isinstance(self[0], Exception):
            raise self.pop()
        items, self[:] = list(self), []
        return items


class Hardware:
    def __init__(self):
        self.found, self.handler, self.queues = [self.info("1844")], eeprom(), {"frames": Queue(), "imu": Queue()}
        self.opened, self.closed, self.pipeline, self.speed = [], 0, None, dai.UsbSpeed.SUPER

    @staticmethod
    def info(name, protocol=dai.XLinkProtocol.X_LINK_USB_VSC):
        return dai.DeviceInfo(
            "1.2",
            name,
            dai.XLinkDeviceState.X_LINK_UNBOOTED,
            protocol,
            dai.XLinkPlatform.X_LINK_MYRIAD_X,
            dai.XLinkError_t.X_LINK_SUCCESS,
        )

    def __call__(self, info):
        self.opened.append(info)
        return self

    def getAllAvailableDevices(self):
        return self.found

    def getConnectedCameraFeatures(self):
        features = [dai.CameraFeatures(), dai.CameraFeatures()]
        for each, socket in zip(features, (LEFT, RIGHT), strict=True):
            each.socket, each.width, each.height = socket, 1280, 800
        return features

    def readCalibration2(self):
        if self.handler is None:
            raise RuntimeError("No calibration data")
        return self.handler

    def getConnectedIMU(self):
        return "BNO086"

    def getUsbSpeed(self):
        return self.speed

    def setMaxReconnectionAttempts(self, count):
        assert count == 0

    def startPipeline(self, pipeline):
        self.pipeline = pipeline

    def getOutputQueue(self, name, size, blocking):
        assert not blocking
        return self.queues[name]

    def close(self):
        self.closed += 1


def pipeline_of_version_3(hardware):
    """That version builds none without a device. The stand-ins have only the real classes' members."""
    hardware.pipeline, hardware.nodes = mock.create_autospec(dai.Pipeline, instance=True), []

    def create(kind):
        hardware.nodes.append(node := mock.MagicMock(spec=kind))
        if kind is dai.node.Camera:
            node.build.return_value, node.initialControl = node, dai.CameraControl()
        else:
            node.out = mock.MagicMock(spec=dai.Node.Output)
            node.out.createOutputQueue.return_value = hardware.queues["imu" if kind is dai.node.IMU else "frames"]
        return node

    hardware.pipeline.create.side_effect = create
    return lambda _: hardware.pipeline


@pytest.fixture
def hardware(monkeypatch):
    hardware = Hardware()
    assert all(
        hasattr(dai.Device, name)
        for name in dir(Hardware)
        if name.startswith(("get", "read")) and name != "getOutputQueue"
    )
    monkeypatch.setattr(dai, "Device", hardware)
    if not is_version_2(dai):
        monkeypatch.setattr(dai, "Pipeline", pipeline_of_version_3(hardware))
    return hardware


def pair(host_s, device_s):
    group = dai.MessageGroup()
    for side, grey in ("left", 10), ("right", 20):
        frame = dai.ImgFrame()
        frame.setType(dai.ImgFrame.Type.GRAY8)
        frame.setSize(640, 400)
        if not is_version_2(dai):
            frame.setStride(640)
        frame.setData(np.full(640 * 400, grey, np.uint8))
        frame.setTimestamp(timedelta(seconds=host_s))
        frame.setTimestampDevice(timedelta(seconds=device_s))
        group[side] = frame
    return group


def imu_data(*readings):
    """Each is the gyro's time in ms and the accelerometer's, which also reads its time along x."""
    data, packets = dai.IMUData(), []
    for times_ms in readings:
        packets.append(packet := dai.IMUPacket())
        for report, time_ms in zip((packet.gyroscope, packet.acceleroMeter), times_ms, strict=True):
            report.x = time_ms
            for stamp in report.timestamp, report.tsDevice:
                stamp.sec, stamp.nsec = 1, time_ms * 10**6
    data.packets = packets
    return data


def test_the_library_is_kept_off_the_network(hardware):
    assert (os.environ["DEPTHAI_PROTOCOL"], os.environ["DEPTHAI_TELEMETRY"]) == ("usb", "0")
    assert os.environ["DEPTHAI_DISABLE_CRASHDUMP_COLLECTION"] == "1"
    hardware.found = [hardware.info("77", dai.XLinkProtocol.X_LINK_TCP_IP)]
    for name in None, "77":
        with pytest.raises(OSError, match="none is free on USB"):
            OakDevice(name, CameraSettings())
    assert not hardware.opened


def test_one_of_several_devices_must_be_named(hardware):
    hardware.found.append(hardware.info("1955"))
    with pytest.raises(InputError, match="oak:1844, oak:1955"):
        OakDevice(None, CameraSettings())
    OakDevice("1955", CameraSettings())
    assert hardware.opened == hardware.found[1:]


def test_the_pipeline_synchronises_both_cameras_and_caps_their_exposure(hardware):
    OakDevice(None, CameraSettings(rate_hz=25, max_exposure_s=0.003))
    if not is_version_2(dai):
        sync, *cameras = hardware.nodes
        assert [each.build.call_args.args for each in cameras] == [(LEFT,), (RIGHT,)]
        assert all(each.requestOutput.call_args.kwargs == {"fps": 25, "enableUndistortion": False} for each in cameras)
        assert sync.setSyncThreshold.called and hardware.pipeline.start.called
        return
    built = hardware.pipeline.serializeToJson()["pipeline"]
    assert sorted(node["name"] for _, node in built["nodes"]) == ["MonoCamera", "MonoCamera", "Sync", "XLinkOut"]
    assert {each["node2Input"] for each in built["connections"]} == {"left", "right", "in"}
    cameras = [node["properties"] for _, node in built["nodes"] if node["name"] == "MonoCamera"]
    assert {(each["fps"], each["initialControl"]["aeMaxExposureTimeUs"]) for each in cameras} == {(25, 3000)}


def test_its_calibration_comes_in_metres_and_is_placed_as_the_config_says(hardware):
    config = Config.model_validate({"camera": {"rotation_deg": [0, -90, 0], "position_m": [0.1, 0, 0.05]}})
    with closing(rig.open_configured(config, "oak", Calibration(()))) as camera:
        left, right = until(lambda: rig.calibration_in_force(config, Calibration(()), camera)).cameras
        with pytest.raises(InputError, match=r"camera\.rotation_deg is not set"):
            rig.calibration_in_force(Config(), Calibration(()), camera)
    assert (left.width, left.height, left.intrinsics) == (640, 400, (400, 401, 320, 200))
    assert_allclose(left.distortion, TERMS, atol=1e-7)
    assert_allclose(left.imu_from_camera[:3], [[0, -1, 0, 0.1], [1, 0, 0, -0.0373], [0, 0, 1, 0.05]], atol=1e-7)
    assert_allclose(right.imu_from_camera[:3, 3], [0.1, 0.0373, 0.05], atol=1e-7)


@pytest.mark.parametrize("handler", [None, dai.CalibrationHandler()])
def test_a_blank_eeprom_is_named_and_a_calibration_file_does_without_it(hardware, handler):
    hardware.handler = handler
    with pytest.raises(InputError, match="holds no calibration"):
        OakDevice(None, CameraSettings())
    assert hardware.closed == 1
    assert OakDevice(None, CameraSettings(size=(640, 400), count=2)).own_cameras == ()


def test_a_link_that_fails_while_the_eeprom_is_read_is_no_bad_config(hardware):
    def unplug():
        hardware.getConnectedCameraFeatures = unplug
        raise RuntimeError("Device already closed or disconnected")

    hardware.readCalibration2 = unplug
    with pytest.raises(OSError, match="disconnected"):
        OakDevice(None, CameraSettings())


def test_a_pair_comes_left_first_with_both_clocks(hardware):
    device = OakDevice(None, CameraSettings())
    hardware.queues["frames"].append(pair(100.25, 7.5))
    (capture,) = device.grab()
    assert (capture.stamp.ns, capture.stamp.device_ns) == (100_250_000_000, 7_500_000_000)
    assert [(each.shape, each[5, 5]) for each in capture.images] == [((400, 640), 10), ((400, 640), 20)]


def test_stamps_are_those_of_mid_exposure(hardware):
    """A real frame's exposure cannot be set."""

    def stamp(offset):
        return timedelta(milliseconds={dai.CameraExposureOffset.MIDDLE: 998}[offset])

    frame = SimpleNamespace(
        getTimestamp=stamp,
        getTimestampDevice=stamp,
        getCvFrame=lambda: np.zeros((400, 640)),
        getExposureTime=lambda: timedelta(milliseconds=4),
    )
    hardware.queues["frames"].append({"left": frame, "right": frame})
    (capture,) = OakDevice(None, CameraSettings()).grab()
    assert (capture.stamp.ns, capture.stamp.device_ns, capture.exposure_s) == (998_000_000, 998_000_000, 0.004)


def test_its_imu_is_paired_and_turned_onto_the_left_camera(hardware):
    with pytest.raises(InputError, match=r"camera\.imu_rotation_deg"):
        OakDevice(None, CameraSettings(uses_imu=True))
    hardware.handler = eeprom(has_imu=True)
    device = OakDevice(None, CameraSettings(uses_imu=True))
    hardware.queues["imu"].append(imu_data((0, 0), (5, 4), (5, 8), (10, 12), (15, 12), (15, 16)))
    motions = device.grab()
    assert [each.stamp.device_ns - 10**9 for each in motions] == [0, 5e6, 10e6, 15e6]
    assert_allclose([each.accel for each in motions], [[0, ms, 0] for ms in (0, 5, 10, 15)], atol=1e-6)
    assert_allclose(motions[1].gyro, [0, 5, 0], atol=1e-6)


def test_each_versions_errors_mean_reopening(hardware):
    errors = [dai.XLinkError("Couldn't read data from stream")]
    for error in errors + ([] if is_version_2(dai) else [dai.MessageQueue.QueueException("closed")]):
        hardware.queues["frames"].append(error)
        with pytest.raises(OSError, match=r"read data|closed"), closing(OakDevice(None, CameraSettings())) as device:
            device.grab()
    assert hardware.closed == len(hardware.opened)


def test_usb_2_is_named_only_where_it_is_too_slow(hardware):
    hardware.speed = dai.UsbSpeed.HIGH
    assert OakDevice(None, CameraSettings()).advice is None
    assert "USB 3" in OakDevice(None, CameraSettings(size=(1280, 800), count=2)).advice


@pytest.mark.skipif(not (is_version_2(dai) and VERSION_3.is_dir()), reason="`make test` installs depthai 3 beside 2")
def test_all_of_this_with_version_3():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    result = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(VERSION_3)}, capture_output=True, text=True)
    assert result.returncode == 0 and "1 skipped" in result.stdout, result.stdout
