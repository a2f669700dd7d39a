"""Names the faults of the sensors that the vision tier can see, whether it has corrected them or not."""

import math

import numpy as np

from companion.geometry.quick import identity
from companion.inertial.buffer import ImuBuffer
from companion.inertial.quality import HIGH_VIBRATION_M_S2
from companion.vision.frame_clock import FrameClock
from companion.vision.tracks import StereoFit, Tracks
from companion.vision.vio.rig import ACCEL_LAG, FIRST_LENS, READOUT, STAMP_SHARE, TIME_OFFSET, Rig
from drivers.samples import NS_PER_S, Array, Event, FindingCode

_LASTS_S = 2.0  # a young estimate may overshoot, and a knock is no vibration
_AGAIN_AFTER_S = 30.0  # so that a lasting fault does not flood the link

# What counts as a fault. Each is about twice the largest that sound rigs have shown on real flights.
# An estimate must also be so many deviations from the stated value. A climb and a hover hardly show the rig, and there
# the IMU's noise leaves the estimates further off than they state, until a manoeuvre has shown the tilt this well.
_SIGNIFICANT, _SIGNIFICANT_IN_A_HOVER, _SHOWN_TILT_RAD = 5.0, 10.0, math.radians(0.35)
_TIME_OFFSET_S, _ACCEL_LAG_S, _READOUT_S = 0.01, 0.014, 0.004
_FOCAL_SHARE, _CENTRE_RAD, _DISTORTION_SHARE = 0.015, 0.03, 0.02
_MONO_FOCAL_SHARE = 0.03  # one camera hardly sees its focal length in straight flight
_MOUNTING_RAD, _STEREO_RAD = math.radians(2), math.radians(0.2)
_SHAKEN_FACTOR = 2.0  # on those above, as a noisy gyro leaves the estimates that much further off
_JITTER_S, _LOST_SHARE, _CLOCK_FRAMES = 0.0015, 0.15, 20
_ALIASING_HZ, _ALIASING_M_S2 = 150.0, 0.5  # below this rate, even so mild a vibration folds into the band of motion
_SLOW_IMU_HZ, _IMU_GAP_S = 45.0, 0.09
_BROADBAND_M_S2_PER_ROOT_HZ = 0.05  # unlike a rotor's tone, this does not integrate to nothing
_OBSTRUCTION_S = 1.0  # a shock or a jump of the exposure makes outliers for less
_ATTACHED_SHARE = 0.05  # more than the ground that stands still in the image in a curve
_FEW_FEATURES = 15  # with fewer, no odometry starts
POOR_VIEW_S = 0.5  # a fast turn or a change of exposure loses the features for less

_OUT_OF_LINE = "Stereo cameras are {:.1f} deg out of line"


class Diagnosis:
    def __init__(self, stated: Rig) -> None:
        self._stated = stated
        self._events: list[Event] = []
        self._since_ns: dict[FindingCode, int] = {}
        self._named_ns: dict[FindingCode, int] = {}
        self._clipped_samples = 0
        self._reviewed_ns: int | None = None

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def has_named(self, code: FindingCode) -> bool:
        return code in self._named_ns

    def name(self, time_ns: int, code: FindingCode, text: str) -> None:
        if code not in self._named_ns or time_ns - self._named_ns[code] > _AGAIN_AFTER_S * NS_PER_S:
            self._named_ns[code] = time_ns
            self._events.append(Event(time_ns, "warning", text, code))

    def observe(self, time_ns: int, code: FindingCode, text: str, lasts_s: float = _LASTS_S) -> None:
        """Names the fault once it has lasted. An empty text says that it is absent."""
        if not text:
            self._since_ns.pop(code, None)
        elif time_ns - self._since_ns.setdefault(code, time_ns) >= lasts_s * NS_PER_S:
            self.name(time_ns, code, text)

    def review_imu(self, time_ns: int, imu: ImuBuffer) -> None:
        quality, rate_hz = imu.quality, 1 / max(imu.usual_interval_s(), 1e-4)
        if quality.clipped_samples > self._clipped_samples:
            self._clipped_samples = quality.clipped_samples
            self.name(time_ns, "imu_clipping", "IMU is clipping")
        since_ns, self._reviewed_ns = max(self._reviewed_ns or time_ns, imu.oldest_ns), min(time_ns, imu.newest_ns)
        gap_s = imu.longest_gap_s(since_ns, self._reviewed_ns) if since_ns < self._reviewed_ns else 0.0
        if gap_s > max(_IMU_GAP_S, 3 / rate_hz):
            self.name(time_ns, "imu_gaps", f"IMU had a gap of {gap_s:.1f} s")
        self.observe(time_ns, "imu_rate", f"IMU runs at only {rate_hz:.0f} Hz" * (rate_hz < _SLOW_IMU_HZ))
        is_high = (
            quality.vibration > HIGH_VIBRATION_M_S2 or quality.white_accel_density > _BROADBAND_M_S2_PER_ROOT_HZ**2
        )
        text = f"High vibration, {quality.vibration:.0f} m/s2" * is_high
        if not text and _SLOW_IMU_HZ <= rate_hz < _ALIASING_HZ and quality.vibration > _ALIASING_M_S2:
            text = f"Vibration aliases at the IMU's {rate_hz:.0f} Hz"
        self.observe(time_ns, "vibration", text)

    def review_clock(self, time_ns: int, clock: FrameClock, rig: Rig) -> None:
        is_known = clock.frames >= _CLOCK_FRAMES
        is_jitter = is_known and clock.jitter_s * (1 - rig.timing[STAMP_SHARE]) > _JITTER_S
        self.observe(
            time_ns, "stamp_jitter", f"Frame stamps jitter by {1000 * clock.jitter_s:.0f} ms" * bool(is_jitter)
        )
        is_lossy = is_known and clock.lost_share > _LOST_SHARE
        self.observe(time_ns, "frame_drops", f"{100 * clock.lost_share:.0f} % of the frames are lost" * is_lossy)

    def review_stereo(self, time_ns: int, fit: StereoFit, has_filter: bool) -> None:
        """The matcher's own fit names a bent rig while no filter runs that would measure it better."""
        if not has_filter:
            text = _OUT_OF_LINE.format(math.degrees(fit.misalignment_rad))
            self.observe(time_ns, "stereo_extrinsics", text * (fit.misalignment_rad > 2 * _STEREO_RAD))
        text = f"Right camera is {1000 * abs(fit.right_lag_s):.0f} ms {'late' if fit.right_lag_s > 0 else 'early'}"
        self.observe(time_ns, "stereo_sync", text * bool(fit.right_lag_s))

    def review_view(self, time_ns: int, tracks: Tracks, is_lost: bool) -> None:
        """Features also stray in a noisy image, and over lost frames. Nothing obstructs the view then."""
        text = f"{100 * tracks.stray_share:.0f} % of the view moves apart from the scene"
        text *= tracks.is_obstructed and not (tracks.is_dim or "frame_drops" in self._since_ns)
        if tracks.attached_share > _ATTACHED_SHARE:
            text = f"{100 * tracks.attached_share:.0f} % of the view moves with the aircraft"
        self.observe(time_ns, "obstruction", text, _OBSTRUCTION_S)
        text = "Image is too dim to track well" * (tracks.is_obstructed and tracks.is_dim)
        if is_lost or len(tracks) < _FEW_FEATURES:
            text = "Camera sees too little to track"
        self.observe(time_ns, "poor_view", text, POOR_VIEW_S)

    def review_rig(self, time_ns: int, rig: Rig, covariance: Array, tilt_deviation: float) -> None:
        """For a filter that is healthy."""
        error, unit = rig.error_from(self._stated), identity(rig.size)
        significant = _SIGNIFICANT if tilt_deviation < _SHOWN_TILT_RAD else _SIGNIFICANT_IN_A_HOVER
        is_shaken = "vibration" in self._since_ns or "imu_rate" in self._since_ns

        def size(rows: Array, least: float) -> float:
            """Of these combinations of the errors, with its sign if there is one. Zero unless it is a fault."""
            values = np.atleast_1d(rows @ error)
            value = float(values[0]) if len(values) == 1 else math.hypot(*values)
            if not abs(value) > least * (_SHAKEN_FACTOR if is_shaken else 1):
                return 0.0
            spread = np.atleast_2d(rows @ covariance @ rows.T) + 1e-18 * identity(len(values))
            return value if values @ np.linalg.solve(spread, values) > significant**2 * len(values) else 0.0

        def note(code: FindingCode, text: str, value: float) -> None:
            self.observe(time_ns, code, text.format(value) if value else "")

        offset_ms = 1000 * size(unit[TIME_OFFSET], _TIME_OFFSET_S)
        note("time_offset", "Camera stamps are {:.0f} ms " + ("early" if offset_ms > 0 else "late"), abs(offset_ms))
        # No autopilot filters its gyro so much harder as to give a lead, but the accelerometer's noise can suggest one.
        lag_s = max(size(unit[ACCEL_LAG], _ACCEL_LAG_S), 0.0)
        note("imu_lag", "Accelerometer lags the gyro by {:.0f} ms", 1000 * lag_s)
        note("rolling_shutter", "Rolling shutter reads out in {:.0f} ms", 1000 * size(unit[READOUT], _READOUT_S))

        lens, terms = self._stated.stated[0], unit[FIRST_LENS:]
        side = lens.side_radius
        least = _FOCAL_SHARE if rig.camera_count > 1 or is_shaken else _MONO_FOCAL_SHARE
        focal = 100 * size((terms[0] + terms[1]) / (2 * lens.focal_px), least)
        distortion = 100 * size(side**2 * terms[4] + side**4 * terms[5], _DISTORTION_SHARE)
        if abs(focal) > abs(distortion):
            note("lens", f"Focal length is {{:.1f}} % {'longer' if focal > 0 else 'shorter'} than stated", abs(focal))
        elif distortion:
            note("lens", "Distortion is {:.0f} % off at the image's side", abs(distortion))
        else:
            note("lens", "Image centre is {:.0f} px off", size(terms[2:4], _CENTRE_RAD * lens.focal_px))

        first = unit[rig.first_pose :][:3]
        note("camera_rotation", "Camera's mounting is {:.0f} deg off", math.degrees(size(first, _MOUNTING_RAD)))
        if rig.camera_count > 1:
            between = size(unit[rig.first_pose + 6 :][:3] - first, _STEREO_RAD)
            note("stereo_extrinsics", _OUT_OF_LINE, math.degrees(between))
