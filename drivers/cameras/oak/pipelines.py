"""What runs on the device, for each of depthai's two interfaces."""

from dataclasses import dataclass
from datetime import timedelta

from drivers.cameras.camera import CameraSettings
from drivers.cameras.oak.library import Depthai, is_version_2

SIDES = "left", "right"
SIZES = {(640, 400): "THE_400_P", (640, 480): "THE_480_P", (1280, 720): "THE_720_P", (1280, 800): "THE_800_P"}
_SYNC_WITHIN = timedelta(milliseconds=2)
# A BNO08x rounds these up to 250 and 200 Hz, and a BMI270 gives 200 Hz of each.
_ACCELEROMETER_HZ, _GYROSCOPE_HZ = 200, 200
_QUEUED_FRAMES, _QUEUED_IMU = 2, 200


@dataclass(frozen=True, slots=True)
class Running:
    pipeline: Depthai
    frames: Depthai  # queues, which never block the device
    imu: Depthai | None


def start(depthai: Depthai, device: Depthai, size: tuple[int, int], settings: CameraSettings) -> Running:
    return (_start_2 if is_version_2(depthai) else _start_3)(depthai, device, size, settings)


def _start_2(depthai: Depthai, device: Depthai, size: tuple[int, int], settings: CameraSettings) -> Running:
    pipeline = depthai.Pipeline()
    sync = _sync(depthai, pipeline)
    for side, socket in _sockets(depthai):
        camera = pipeline.create(depthai.node.MonoCamera)
        camera.setBoardSocket(socket)
        camera.setResolution(getattr(depthai.MonoCameraProperties.SensorResolution, SIZES[size]))
        camera.setFps(settings.rate_hz)
        camera.initialControl.setAutoExposureLimit(round(settings.max_exposure_s * 1e6))
        camera.out.link(sync.inputs[side])
    outputs = {"frames": sync.out} | ({"imu": _imu(depthai, pipeline).out} if settings.uses_imu else {})
    for name, output in outputs.items():
        link = pipeline.create(depthai.node.XLinkOut)
        link.setStreamName(name)
        output.link(link.input)
    device.startPipeline(pipeline)
    imu = device.getOutputQueue("imu", _QUEUED_IMU, False) if settings.uses_imu else None
    return Running(pipeline, device.getOutputQueue("frames", _QUEUED_FRAMES, False), imu)


def _start_3(depthai: Depthai, device: Depthai, size: tuple[int, int], settings: CameraSettings) -> Running:
    device.setMaxReconnectionAttempts(0)  # we reopen it ourselves, and say so
    pipeline = depthai.Pipeline(device)
    sync = _sync(depthai, pipeline)
    for side, socket in _sockets(depthai):
        camera = pipeline.create(depthai.node.Camera).build(socket)
        camera.initialControl.setAutoExposureLimit(round(settings.max_exposure_s * 1e6))
        output = camera.requestOutput(size, depthai.ImgFrame.Type.GRAY8, fps=settings.rate_hz, enableUndistortion=False)
        output.link(sync.inputs[side])
    frames = sync.out.createOutputQueue(_QUEUED_FRAMES, False)
    imu = _imu(depthai, pipeline).out.createOutputQueue(_QUEUED_IMU, False) if settings.uses_imu else None
    pipeline.start()
    return Running(pipeline, frames, imu)


def _sockets(depthai: Depthai) -> list[tuple[str, Depthai]]:
    return list(zip(SIDES, (depthai.CameraBoardSocket.CAM_B, depthai.CameraBoardSocket.CAM_C), strict=True))


def _sync(depthai: Depthai, pipeline: Depthai) -> Depthai:
    pipeline.setXLinkChunkSize(0)  # for the least latency
    sync = pipeline.create(depthai.node.Sync)
    sync.setSyncThreshold(_SYNC_WITHIN)
    return sync


def _imu(depthai: Depthai, pipeline: Depthai) -> Depthai:
    imu = pipeline.create(depthai.node.IMU)
    for name, rate_hz in ("ACCELEROMETER", _ACCELEROMETER_HZ), ("GYROSCOPE", _GYROSCOPE_HZ):
        # Late versions give the chip's own axes as RAW, and those of the calibration as UNCALIBRATED.
        has_both = hasattr(depthai.IMUSensor, "ACCELEROMETER_UNCALIBRATED")
        imu.enableIMUSensor(getattr(depthai.IMUSensor, f"{name}_{'UNCALIBRATED' if has_both else 'RAW'}"), rate_hz)
    imu.setBatchReportThreshold(1)
    imu.setMaxBatchReports(10)
    return imu
