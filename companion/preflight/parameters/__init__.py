"""The autopilot parameters that a config requires."""

from collections.abc import Mapping

from companion.config.schema import Config
from companion.preflight.parameters import ardupilot, px4
from companion.preflight.parameters.common import Requirement
from drivers.mavlink.vehicle import Firmware

__all__ = ["NAMES", "Requirement", "unmet_requirements"]

NAMES = {Firmware.PX4: px4.NAMES, Firmware.ARDUPILOT: ardupilot.NAMES}


def unmet_requirements(
    firmware: Firmware, config: Config, values: Mapping[str, float], cameras: int = 2
) -> list[Requirement]:
    """The requirements that are not met, among the parameters that this version of the firmware has."""
    found = (px4 if firmware is Firmware.PX4 else ardupilot).requirements(config, values, cameras)
    return [each for each in found if each.name in values and each.value != values[each.name]]
