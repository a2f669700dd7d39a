"""Loads depthai so that it stays off the network."""

import importlib
import importlib.util
import os
from typing import Any

from drivers.errors import InputError

Depthai = Any  # two major versions with different types

# The library reads these as it loads.
_ENVIRONMENT = {
    "DEPTHAI_PROTOCOL": "usb",
    "DEPTHAI_DISABLE_CRASHDUMP_COLLECTION": "1",
    "DEPTHAI_TELEMETRY": "0",
    "DEPTHAI_AUTOCALIBRATION": "OFF",  # it would change the calibration under the estimator
}


def require_depthai() -> None:
    if importlib.util.find_spec("depthai") is None:
        raise InputError("camera.source: an OAK-D needs depthai. In the clone, run: pip install '.[oak]'")


def load_depthai() -> Depthai:
    require_depthai()
    os.environ.update(_ENVIRONMENT)
    return importlib.import_module("depthai")


def is_version_2(depthai: Depthai) -> bool:
    return bool(depthai.__version__.startswith("2."))
