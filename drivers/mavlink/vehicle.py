"""Identifies our autopilot among the senders on the link, and describes its firmware's local frame."""

import math
from collections import Counter
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pymap3d

from drivers.mavlink.protocol import Message, Packet, Sender, mavlink
from drivers.mavlink.sensors import IMU_MESSAGES
from drivers.samples import Array

_NOT_VEHICLES = {
    mavlink.MAV_TYPE_GCS,
    mavlink.MAV_TYPE_ANTENNA_TRACKER,
    mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
    mavlink.MAV_TYPE_GIMBAL,
    mavlink.MAV_TYPE_ADSB,
    mavlink.MAV_TYPE_CAMERA,
}


class Firmware(Enum):
    PX4 = "PX4"
    ARDUPILOT = "ArduPilot"
    OTHER = "autopilot"


_FIRMWARES = {mavlink.MAV_AUTOPILOT_PX4: Firmware.PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: Firmware.ARDUPILOT}


@dataclass(frozen=True, slots=True)
class Vehicle:
    sender: Sender
    firmware: Firmware


class VehicleFinder:
    """A radio or router may relay other vehicles, but only ours can send its IMU at a high rate."""

    def __init__(self) -> None:
        self._imu_packets: Counter[Sender] = Counter()

    def better_than(self, current: Vehicle | None, current_is_silent: bool, packet: Packet) -> Vehicle | None:
        """The vehicle that this packet announces, if it is more likely ours than the current one."""
        if packet.message_id in IMU_MESSAGES and packet.sender[1] == mavlink.MAV_COMP_ID_AUTOPILOT1:
            self._imu_packets[packet.sender] += 1
        if packet.message_id != mavlink.MAVLINK_MSG_ID_HEARTBEAT or (current and current.sender == packet.sender):
            return None
        heartbeat = packet.decode()
        if not _is_autopilot(heartbeat):
            return None
        if current is None or current_is_silent:
            others = [sender for sender in self._imu_packets if not current or sender != current.sender]
            wins = not any(self._sends_far_more_imu(other, packet.sender) for other in others)
        else:
            wins = self._sends_far_more_imu(packet.sender, current.sender)
        return Vehicle(packet.sender, _FIRMWARES.get(heartbeat.autopilot, Firmware.OTHER)) if wins else None

    def _sends_far_more_imu(self, one: Sender, other: Sender) -> bool:
        return self._imu_packets[one] > 2 * self._imu_packets[other] + 10


def _is_autopilot(heartbeat: Message) -> bool:
    return heartbeat.autopilot != mavlink.MAV_AUTOPILOT_INVALID and heartbeat.type not in _NOT_VEHICLES


_SPHERE_RADIUS_M = {Firmware.PX4: 6_371_000.0, Firmware.ARDUPILOT: 6_378_100.0}
_WGS84 = pymap3d.Ellipsoid.from_name("wgs84")


def local_scale(firmware: Firmware, origin_latitude_deg: float) -> Array:
    """The autopilot's local units in a true metre north, east and down.

    Both autopilots project latitude and longitude on a sphere, which differs from WGS84 by up to 0.7 %.
    """
    if firmware not in _SPHERE_RADIUS_M:
        return np.ones(3)
    oblateness = 1 - (_WGS84.eccentricity * math.sin(math.radians(origin_latitude_deg))) ** 2
    east_radius_m = _WGS84.semimajor_axis / math.sqrt(oblateness)
    north_radius_m = east_radius_m * (1 - _WGS84.eccentricity**2) / oblateness
    return np.array([_SPHERE_RADIUS_M[firmware] / north_radius_m, _SPHERE_RADIUS_M[firmware] / east_radius_m, 1.0])
