"""The daemon's health as plain data: for `companion status`, for systemd and for the log."""

import math
import time
from dataclasses import asdict
from typing import Any

from companion.causes import CAUSES
from companion.estimator import Estimator
from companion.geometry.rotations import euler_from_matrix
from companion.public_samples import public_pose
from companion.service.flight_loop import FlightLoop
from companion.service.publisher import IMU_STOPPED_NS
from companion.service.recorder import BYTES_PER_MB, Recorder
from companion.service.vision_process import VisionProcess, VisionReport
from drivers.map_records import MapState
from drivers.mavlink.autopilot import Autopilot
from drivers.samples import NS_PER_S

_RECENT_S = 60.0  # a fault that goes on is measured again within this time


class Health:
    def __init__(
        self,
        loop: FlightLoop,
        autopilot: Autopilot,
        vision: VisionProcess | None,
        estimator: Estimator,
        recorder: Recorder,
        now_ns: int,
    ) -> None:
        self._loop, self._autopilot, self._vision = loop, autopilot, vision
        self._navigator, self._causes, self._recorder = estimator.navigator, estimator.causes, recorder
        self._mapper = estimator.mapper
        self._started_ns = self._taken_ns = now_ns
        self._poses = self._bytes = 0
        self._cpu_s = time.thread_time()

    def take(self, now_ns: int) -> dict[str, Any]:
        """Rates are since the last call. NaN stands for a number that is not known.

        The keys are a stored format. Each `obstacle` is the reason why that part is unavailable, or is empty.
        """
        loop, autopilot, navigator, log = self._loop, self._autopilot, self._navigator, self._recorder.state
        elapsed_s, self._taken_ns = max(now_ns - self._taken_ns, 1) / NS_PER_S, now_ns
        poses, self._poses = loop.poses_sent - self._poses, loop.poses_sent
        received, self._bytes = autopilot.received_bytes - self._bytes, autopilot.received_bytes
        cpu_s, self._cpu_s = self._cpu_s, time.thread_time()
        camera = self._vision.report if self._vision else VisionReport("not used")
        pose, (warned_ns, warning) = loop.last_sent if poses else None, loop.last_warning or (now_ns, "")
        state = self._mapper.state if self._mapper else MapState()
        return {
            "uptime_s": (now_ns - self._started_ns) / NS_PER_S,
            "output": {
                "rate_hz": poses / elapsed_s,
                "obstacle": "" if poses else self._why_silent(now_ns, camera),
                "time_ns": int(pose.time_ns) if pose else math.nan,
                "position_m": pose.position.tolist() if pose else [],
                "attitude_deg": [math.degrees(each) for each in euler_from_matrix(pose.ned_from_imu)] if pose else [],
                "quaternion_xyzw": public_pose(pose).quaternion_xyzw.tolist() if pose else [],
                "velocity_m_s": pose.velocity.tolist() if pose else [],
                "deviation_m": math.sqrt(pose.covariance[6:, 6:].trace()) if pose else math.nan,
                "oldest_s": loop.take_oldest_pose_ns() / NS_PER_S if pose else math.nan,
                "busy_share": (self._cpu_s - cpu_s) / max(elapsed_s, 0.1),
            },
            "link": {
                "autopilot": autopilot.vehicle.firmware.value if autopilot.vehicle and autopilot.in_contact else "",
                "imu_rate_hz": autopilot.imu_rate_hz,
                "bytes_per_s": received / elapsed_s,
                "round_trip_s": (autopilot.clock.round_trip_ns or math.nan) / NS_PER_S,
            },
            "camera": {
                "obstacle": camera.unavailable_reason,
                "rate_hz": camera.frame_rate_hz,
                "skipped_hz": camera.skipped_hz,
                "busy_share": camera.busy_share,
                "most_features": camera.most_features,
                "exposure_s": camera.exposure_s or math.nan,
                "unforeseen_offset_s": camera.unforeseen_offset_s or math.nan,
                **asdict(camera.quality),
            },
            "sources": {
                name: {"phase": each.phase.value, "reason": each.reason, "statistic": each.statistic}
                for name, each in navigator.sources.items()
            },
            "map": {
                "is_enabled": self._mapper is not None,
                "keyframes": state.keyframes,
                "given_keyframes": state.given_keyframes,
                "inliers": state.inliers,
                "loops": len(navigator.map.loops_ns),
                "is_localised": navigator.map.localised_ns is not None,
            },
            "scale": navigator.scale or math.nan,
            "vibration_m_s2": navigator.vibration,
            "biases": navigator.biases,
            "origin": list(navigator.origin or ()),
            "log": {"path": log.path, "size_mb": log.size_bytes / BYTES_PER_MB, "obstacle": log.fault},
            "warning": {"text": warning, "age_s": (now_ns - warned_ns) / NS_PER_S},
            "findings": {
                code: {
                    "text": each.text,
                    "remedy": CAUSES[code].remedy,
                    "age_s": max(autopilot.clock.timeline.latest_ns - each.latest_ns, 0) / NS_PER_S,
                }
                for code, each in self._causes.items()
            },
        }

    def _why_silent(self, now_ns: int, camera: VisionReport) -> str:
        no_camera = f"camera: {camera.unavailable_reason}" if self._vision and camera.unavailable_reason else ""
        if not self._autopilot.in_contact:
            return "; ".join(filter(None, ["no autopilot", no_camera]))
        if self._autopilot.clock.timeline.silence_ns(now_ns) > IMU_STOPPED_NS:
            return "no IMU"
        navigator, searching = self._navigator, "not yet found in the map" * self._loop.is_searching
        return (
            no_camera
            or navigator.waiting_for
            or searching
            or navigator.sources["odometry"].reason
            or "poses are unfit to send"
        )


def headline(health: dict[str, Any]) -> str:
    if reason := health["output"]["obstacle"]:
        return "; ".join([f"No poses: {reason}", *_causes_at_work(health)])
    fusing = [name for name, each in health["sources"].items() if each["phase"] == "fusing"]
    return f"Sending poses, from {', '.join(['IMU', *fusing])}"


def map_in_words(of_map: dict[str, Any]) -> str:
    """Of the health record's section on the map."""
    given, loops, inliers = of_map["given_keyframes"], of_map["loops"], of_map["inliers"]
    parts = [
        f"{of_map['keyframes']}" + f", {given} of them given" * bool(given),
        ("found in the map" if of_map["is_localised"] else "not yet found in the map") * bool(given),
        f"{loops} loop{'s' * (loops != 1)}",
        f"a match of {inliers} features" if inliers else "no match now",
    ]
    return "; ".join(filter(None, parts))


def _causes_at_work(health: dict[str, Any]) -> list[str]:
    """The measurements that may explain a silence. With no link or no camera, the silence needs no other cause."""
    if not health["link"]["autopilot"] or health["camera"]["obstacle"]:
        return []
    return [
        each["text"]
        for code, each in health.get("findings", {}).items()
        if (cause := CAUSES.get(code)) and cause.harms == "vision" and (cause.is_lasting or each["age_s"] < _RECENT_S)
    ]
