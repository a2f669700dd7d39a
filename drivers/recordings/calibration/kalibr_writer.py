"""Writes a calibration as Kalibr's camchain-imucam file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from drivers.recordings.calibration.camera_entries import stated_lens
from drivers.samples import Calibration


def write_camchain(path: Path, calibration: Calibration, comment: str) -> None:
    document: dict[str, Any] = {}
    for number, camera in enumerate(calibration.cameras):
        camera_from_imu = np.linalg.inv(camera.imu_from_camera)
        from_previous = camera_from_imu @ calibration.cameras[number - 1].imu_from_camera
        model, intrinsics, distortion_model, terms = stated_lens(camera)
        document[f"cam{number}"] = {
            "T_cam_imu": camera_from_imu.tolist(),
            **({"T_cn_cnm1": from_previous.tolist()} if number else {}),
            "camera_model": model,
            "distortion_coeffs": terms,
            "distortion_model": distortion_model,
            "intrinsics": intrinsics,
            "resolution": [camera.width, camera.height],
            "timeshift_cam_imu": float(camera.time_offset_s),
        }
    if calibration.imu_noise:
        document["imu0"] = asdict(calibration.imu_noise)
    path.parent.mkdir(parents=True, exist_ok=True)
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=120)
    path.write_text(f"# {comment}\n{text}", encoding="utf-8")
