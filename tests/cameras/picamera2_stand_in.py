"""Stands in for Picamera2, as a Camera Module 3 on a Pi 5. It takes its set-up from `picamera2.json` beside it.

The scene needs `light` microseconds at a gain of one. Controls act three frames late, and a frame's first bytes hold
what was set, as JSON.
"""

import json
import os
import time
from collections import deque
from pathlib import Path

SET_UP = json.loads(Path(__file__).with_suffix(".json").read_text())
GAINS = 1.12, 16.0, 1.0
LATENCY_NS = 30_000_000


class Request:
    def __init__(self, camera, metadata, pixels):
        self._camera, self._metadata, self._pixels = camera, metadata, pixels

    def get_metadata(self):
        return self._metadata

    def make_buffer(self, name):
        return memoryview(self._pixels)

    def release(self):
        self._camera.free_buffers += 1


class Picamera2:
    @staticmethod
    def global_camera_info():
        return [{"Model": model, "Id": place} for model, place in SET_UP["cameras"]]

    def __init__(self, camera_num=0):
        if SET_UP.get("is_busy"):
            raise RuntimeError("Camera __init__ sequence did not complete.") from RuntimeError(
                "Device or resource busy"
            )
        self._number, self._frames, self.free_buffers = camera_num, 0, 6
        self.camera_controls = {"AnalogueGain": GAINS, "AfMode": (0, 2, 0)}
        self.sensor_modes = [
            {"size": (1536, 864), "fps": 120.13, "crop_limits": (768, 432, 3072, 1728), "bit_depth": 10},
            {"size": (2304, 1296), "fps": 56.03, "crop_limits": (0, 0, 4608, 2592), "bit_depth": 10},
            {"size": (4608, 2592), "fps": 14.35, "crop_limits": (0, 0, 4608, 2592), "bit_depth": 10},
        ]

    def create_video_configuration(self, *, main, sensor, controls):
        return {"main": main, "sensor": sensor, "controls": controls}

    def configure(self, config):
        self._config = config
        config["main"]["stride"] = -(-config["main"]["size"][0] // 128) * 128

    def camera_configuration(self):
        return self._config

    def start(self):
        self._wanted_us = self._config["controls"]["ExposureTime"]
        self._exposures_us = deque([self._wanted_us] * 3)

    def set_controls(self, controls):
        self._wanted_us = controls["ExposureTime"]

    def capture_request(self):
        assert self.free_buffers, "no request was released"
        self.free_buffers, self._frames = self.free_buffers - 1, self._frames + 1
        if self._frames == SET_UP.get("crashes_at"):
            os.kill(os.getpid(), 9)
        self._exposures_us.append(self._wanted_us)
        exposure_us = self._exposures_us.popleft()
        gain = min(max(SET_UP["light"] / exposure_us, GAINS[0]), GAINS[1])
        stamp_ns = time.monotonic_ns() - LATENCY_NS
        metadata = {"SensorTimestamp": stamp_ns, "ExposureTime": exposure_us, "AnalogueGain": gain}
        (width, height), stride = self._config["main"]["size"], self._config["main"]["stride"]
        told = json.dumps({**self._config, **metadata, "number": self._number}).encode().ljust(width)
        rows = [told, *[b"\x64" * width] * (height - 1)]
        pixels = b"".join(each.ljust(stride, b"\0") for each in rows) + b"\x80" * (stride * height // 2)
        return Request(self, metadata, pixels)
