"""Reads a Raspberry Pi camera through Picamera2, and writes each frame stamped at the middle of its exposure."""

import importlib
import json
import sys
from collections.abc import Iterator
from typing import Any

Message = tuple[dict[str, object], bytes]  # a line, and the pixels that follow it

_USUAL_WIDTH = 640
_FOCUS_DIOPTRES = 0.5
_MANUAL_FOCUS = _NO_DENOISING = 0  # libcamera's AfModeManual and NoiseReductionModeOff
_SPARE_GAIN = 2.0  # times the least gain, which lets the gain answer a brighter scene at once
_DEAD_BAND = 0.1


class _Refusal(Exception):
    """The set-up is wrong, so another try is of no use."""


def _messages(number: int | None, size: list[int] | None, rate_hz: float, max_exposure_us: int) -> Iterator[Message]:
    library = importlib.import_module("picamera2").Picamera2
    camera = library(_chosen(library.global_camera_info(), number))
    mode = _widest_mode(camera.sensor_modes, size)
    if mode["fps"] < 0.99 * rate_hz:
        yield {"advice": f"The camera gives at most {mode['fps']:g} Hz with its whole view"}, b""
    frame_us = round(1e6 / min(rate_hz, mode["fps"]))
    exposure_us = max_exposure_us = min(max_exposure_us, frame_us)
    width, height = size or (_USUAL_WIDTH, 2 * round(_USUAL_WIDTH * mode["size"][1] / mode["size"][0] / 2))
    # The denoiser of a Pi 5 blends frames, and a focus that moves changes the focal length.
    controls = {
        "FrameDurationLimits": (frame_us,) * 2,
        "ExposureTime": exposure_us,
        "NoiseReductionMode": _NO_DENOISING,
    }
    if "AfMode" in camera.camera_controls:
        controls |= {"AfMode": _MANUAL_FOCUS, "LensPosition": _FOCUS_DIOPTRES}
    main = {"format": "YUV420", "size": (width, height)}
    sensor = {"output_size": mode["size"], "bit_depth": mode["bit_depth"]}
    camera.configure(camera.create_video_configuration(main=main, sensor=sensor, controls=controls))
    stream, least_gain = camera.camera_configuration()["main"], camera.camera_controls["AnalogueGain"][0]
    (width, height), stride = stream["size"], stream["stride"]
    camera.start()
    while True:
        request = camera.capture_request()
        metadata, brightness = request.get_metadata(), request.make_buffer("main")[: stride * height].tobytes()
        request.release()
        exposed_us = metadata["ExposureTime"]
        # The sensor's stamp is taken as its first row is read, which is when that row's exposure ends.
        times = {"stamp_ns": metadata["SensorTimestamp"] - 500 * exposed_us, "exposure_s": exposed_us / 1e6}
        yield {**times, "width": width, "height": height, "stride": stride}, brightness
        # libcamera has no control for a longest exposure. So it chooses the gain, and we follow with the exposure.
        wanted_us = round(exposed_us * metadata["AnalogueGain"] / (_SPARE_GAIN * least_gain))
        wanted_us = min(max(wanted_us, 1), max_exposure_us)
        if abs(wanted_us - exposure_us) > _DEAD_BAND * exposure_us:
            exposure_us = wanted_us
            camera.set_controls({"ExposureTime": exposure_us})


def _chosen(cameras: list[dict[str, Any]], number: int | None) -> int:
    """libcamera lists USB cameras too, after the others."""
    found = {index: each["Model"] for index, each in enumerate(cameras) if "/usb" not in each["Id"]}
    names = ", ".join(f"libcamera:{index} ({model})" for index, model in found.items())
    if not found:
        raise OSError("libcamera finds none (check the ribbon cable, and `rpicam-hello --list-cameras`)")
    if number is None and len(found) > 1:
        raise _Refusal(f"camera.source: there are several Raspberry Pi cameras. Name one: {names}.")
    if number is not None and number not in found:
        raise OSError(f"libcamera does not find it (there is {names})")
    return next(iter(found)) if number is None else number


def _widest_mode(modes: list[dict[str, Any]], size: list[int] | None) -> dict[str, Any]:
    """The fastest of those with the whole view. A faster one that crops would not fit the calibration."""

    def rank(mode: dict[str, Any]) -> tuple[int, bool, float]:
        _, _, width, height = mode["crop_limits"]
        return width * height, mode["size"][0] >= (size[0] if size else _USUAL_WIDTH), mode["fps"]

    return max(modes, key=rank)


def _with_failure(messages: Iterator[Message]) -> Iterator[Message]:
    try:
        yield from messages
    except _Refusal as refusal:
        yield {"refusal": str(refusal)}, b""
    except Exception as error:  # Picamera2 raises many kinds, and wraps the one that tells the cause
        while error.__cause__ and isinstance(error.__cause__, Exception):
            error = error.__cause__
        yield {"failure": str(error).partition("\n")[0].rstrip(".")[:160] or type(error).__name__}, b""


def main() -> None:
    with open(int(sys.argv[1]), "wb") as out:  # noqa: PTH123 - a descriptor
        for line, pixels in _with_failure(_messages(**json.loads(sys.argv[2]))):
            out.write(json.dumps(line).encode() + b"\n" + pixels)
            out.flush()


if __name__ == "__main__":
    main()
