"""The autopilot's link, as the config has it."""

from companion.config.schema import Config
from drivers.errors import InputError
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.origin import KnownOrigins
from drivers.mavlink.ports import port_opener
from drivers.mavlink.protocol import read_key


def configured_autopilot(config: Config, may_set_origin: bool) -> Autopilot:
    """The port is opened at the first poll."""
    link, given = config.link, config.origin
    if not link.url:
        raise InputError(
            "link.url is not set. Name the autopilot's port in the config, or with --set link.url=/dev/ttyTHS2."
        )
    key = read_key(link.signing_key_file) if link.signing_key_file else None
    origin = (given.latitude_deg, given.longitude_deg, given.altitude_m) if given else None
    autopilot = Autopilot(
        link.url,
        link.baud,
        link.imu_rate_hz,
        origins=KnownOrigins(origin, origin) if may_set_origin else None,
        has_landing_target=bool(config.markers),
        signing_key=key,
        may_stop_streams=link.stop_other_streams,
        switches_sources=config.output.switch_sources,
    )
    if link.warnings_url:
        open_port = port_opener(link.warnings_url, link.warnings_baud, "link.warnings_url")
        autopilot.add_warnings_link(link.warnings_url, open_port)
    return autopilot
