"""Visual-inertial navigation for PX4 and ArduPilot aircraft.

The names in `__all__` are the Python API, which later releases keep compatible. Every module below is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from companion.config.loading import load_config
    from companion.config.schema import Config
    from companion.estimator import Estimator
    from companion.public_samples import Sample, VisionRecord
    from companion.replay.opening import Recording, open_recording
    from companion.service.local_sockets import subscribe
    from drivers.errors import InputError
    from drivers.samples import (
        AttitudeSample,
        BaroSample,
        ExternalPose,
        Frame,
        GpsSample,
        ImuSample,
        LandedSample,
        LandedState,
        OriginSample,
        Pose,
        RangeSample,
    )

__all__ = [
    "AttitudeSample",
    "BaroSample",
    "Config",
    "Estimator",
    "ExternalPose",
    "Frame",
    "GpsSample",
    "ImuSample",
    "InputError",
    "LandedSample",
    "LandedState",
    "OriginSample",
    "Pose",
    "RangeSample",
    "Recording",
    "Sample",
    "VisionRecord",
    "load_config",
    "open_recording",
    "subscribe",
]

# Each name is imported at its first use: the command must limit BLAS's threads before numpy loads, and each of the
# daemon's processes should load only what it needs. Names that are not listed here come from `drivers.samples`.
_MODULE_OF = {
    "Config": "companion.config.schema",
    "Estimator": "companion.estimator",
    "InputError": "drivers.errors",
    "Recording": "companion.replay.opening",
    "Sample": "companion.public_samples",
    "VisionRecord": "companion.public_samples",
    "load_config": "companion.config.loading",
    "open_recording": "companion.replay.opening",
    "subscribe": "companion.service.local_sockets",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'companion' has no attribute '{name}'")
        globals()[name] = value = getattr(import_module(_MODULE_OF.get(name, "drivers.samples")), name)
        return value

    def __dir__() -> list[str]:
        return list(__all__)
