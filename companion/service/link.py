"""The autopilot's link, as the config has it."""

from companion.config.schema import Config
from drivers.errors import InputError
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.protocol import read_key


def configured_autopilot(config: Config, may_set_origin: bool) -> Autopilot:
    """The port is opened at the first poll."""
    link, given = config.link, config.origin if may_set_origin else None
    if not link.url:
        raise InputError(
            "link.url is not set. Name the autopilot's port in the config, or with --set link.url=/dev/ttyTHS2."
        )
    origin = (given.latitude_deg, given.longitude_deg, given.altitude_m) if given else None
    key = read_key(link.signing_key_file) if link.signing_key_file else None
    return Autopilot(link.url, link.baud, link.imu_rate_hz, None, origin, bool(config.markers), key)
