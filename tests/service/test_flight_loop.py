"""The main process's loop on a fake clock, with stand-ins for the two tiers."""

import math
from types import SimpleNamespace

import numpy as np
import pymap3d
import pytest

from companion.causes import CAUSES
from companion.config.schema import Config, OutputConfig
from companion.estimator import Estimator, InlineVision, Wiring
from companion.navigation.status import SourceStatus
from companion.report.measures import trajectory_of
from companion.service.flight_loop import FlightLoop
from companion.sim.autopilot.pixhawk import POSE_MESSAGES, pose_stamp_ns, received_events, received_poses
from drivers.samples import AttitudeSample, BaroSample, Calibration, Event, ExternalPose, ImuSample
from tests.mavlink.desk import MS, Desk, S, frame
from tests.mavlink.test_external import odometry
from tests.service.poses import a_pose


class EagerNavigator:
    """Trusts everything. A pose's x is the second that it is for."""

    has_news = property(lambda self: True, lambda self, value: None)

    def __init__(self):
        self.changes, self.lag_ns, self.events = {}, 0, []
        self.external, self.seed, self.waiting_for, self.order = [], None, "", []
        self.origin, self.gps_status, self.has_good_fix, self.has_map_origin = None, SourceStatus(), False, False

    def take_hints(self):
        seed, self.seed = self.seed, None
        return [seed] if seed else []

    def on_sample(self, sample):
        self.order.append(sample)
        if isinstance(sample, ExternalPose):
            self.external.append(sample)
        if isinstance(sample, ImuSample) and sample.time_ns % (32 * MS) < 4 * MS:
            time_ns = sample.time_ns - self.lag_ns
            return a_pose(**{"time_ns": time_ns, "position": np.array([time_ns / S, 0, 0]), **self.changes})
        return None

    def take_events(self):
        events, self.events = self.events, []
        return events

    def take_restarts_ns(self):
        return []

    def take_withdrawals_ns(self):
        return []


class SilentVision:
    """Keeps what the vision process would have been sent."""

    has_camera = True

    def __init__(self):
        self.items, self.clock = [], None
        self.hint = self.items.append

    def feed(self, sample):
        self.items.append(sample)
        return []

    def flush(self, clock, sequence):
        self.clock = clock

    def poll(self, now_ns):
        return []

    def take_snapshot(self):
        return None

    def take_events(self):
        return []


class Flying(Desk):
    def __init__(
        self, message="vision_position_estimate", camera=True, only_source=False, switch_sources=False, **settings
    ):
        super().__init__(**settings)
        self.vision, self.counters = SilentVision() if camera else None, []
        config = Config(output=OutputConfig(message=message, only_source=only_source, switch_sources=switch_sources))
        estimator = Estimator(
            config, Wiring(Calibration(()), vision=(lambda *_: self.vision) if camera else InlineVision)
        )
        self.navigator = estimator.navigator = EagerNavigator()
        store = SimpleNamespace(remember=self.counters.append)
        self.iterate = FlightLoop(
            self.autopilot, self.vision, estimator, store, config.output, lambda: self.now_ns
        ).iterate

    def poses_in(self, seconds):
        before = len(self.pixhawk.messages(*POSE_MESSAGES))
        self.run(seconds)
        return self.pixhawk.messages(*POSE_MESSAGES)[before:]

    def texts(self):
        return [event.text for event in received_events(self.pixhawk)]


@pytest.mark.parametrize("message", ["vision_position_estimate", "odometry"])
def test_the_autopilot_dates_each_pose_at_the_time_of_its_state(message):
    desk = Flying(message, delay_ms=10)
    assert {each.message.get_type() for each in desk.poses_in(2)} == {message.upper()}
    received = trajectory_of(received_poses(desk.pixhawk))
    assert len(received.times_ns) > 55
    np.testing.assert_allclose(received.times_ns[20:] / S, received.positions[20:, 0], atol=0.002)
    assert set(desk.counters) == {7}


def test_stamps_rise_and_never_lead_through_pauses_and_reboots():
    desk, sent = Flying(drift=1e-3), []
    iterate = desk.iterate

    def watched():
        iterate()
        sent.extend((pose_stamp_ns(each), desk.now_ns) for each in desk.written() if each.get_type() in POSE_MESSAGES)

    desk.iterate = watched
    desk.run(1)
    desk.paused = True
    desk.run(1)
    desk.paused = False
    desk.run(1)
    desk.pixhawk.reboot(1)
    assert len(desk.poses_in(3)) > 50
    stamps, now = np.array(sent).T
    assert np.diff(stamps).min() > 0
    assert 0 <= (now - stamps).min() <= (now - stamps).max() <= 100 * MS


@pytest.mark.parametrize(
    ("changes", "lag_ns", "warning"),
    [
        ({"velocity": np.array([0, math.nan, 0])}, 0, "not finite"),
        ({"covariance": np.zeros((9, 9))}, 0, "bad variance"),
        ({}, 150 * MS, "too old"),
        ({}, -30 * S, "dated in the future"),
    ],
)
def test_an_unfit_pose_is_withheld_with_one_warning_and_does_no_lasting_harm(changes, lag_ns, warning):
    desk = Flying()
    desk.run(0.5)
    desk.navigator.changes, desk.navigator.lag_ns = changes, lag_ns
    desk.run(0.01)
    assert desk.poses_in(1) == []
    assert desk.texts().count(f"Pose withheld: {warning}") == 1
    desk.navigator.changes, desk.navigator.lag_ns = {}, 0
    assert desk.poses_in(0.1)


def test_poses_stop_with_the_imu():
    desk = Flying(obeys_requests=False, default_rates_hz={"HIGHRES_IMU": 250, "TIMESYNC": 10})
    assert desk.poses_in(0.5)
    desk.pixhawk.streams.rates_hz["HIGHRES_IMU"] = 0
    desk.run(0.01)
    assert desk.poses_in(1) == []
    assert desk.texts().count("IMU has stopped: no poses") == 1


def test_vision_gets_the_imu_and_the_clocks():
    desk = Flying()
    desk.run(1)
    clock = desk.vision.clock
    assert sum(isinstance(each, ImuSample) for each in desk.vision.items) > 240
    assert clock.from_host(desk.now_ns) == pytest.approx(desk.pixhawk.boot_ns, abs=2 * MS)


def test_aids_are_fused_just_after_a_pose_or_soon_without_one():
    desk = Flying()
    desk.run(1)
    newest_ns, waits_ns, pose_phases_ns = 0, [], set()
    for sample in desk.navigator.order[50:]:
        if isinstance(sample, ImuSample):
            newest_ns = sample.time_ns
        elif newest_ns:
            waits_ns.append(newest_ns - sample.time_ns)
            pose_phases_ns.add(newest_ns % (32 * MS))
    assert pose_phases_ns == {0} and max(waits_ns) <= 34 * MS
    desk.navigator.on_sample = desk.navigator.order.append
    desk.navigator.order.clear()
    desk.run(0.2)
    assert any(isinstance(each, BaroSample) for each in desk.navigator.order)


def test_the_vision_process_gets_seeds_attitude_and_baro():
    desk = Flying()
    desk.run(0.5)
    desk.navigator.seed = "seed"
    desk.run(0.004)
    kinds = [type(each) for each in desk.vision.items]
    assert kinds.count(str) == 1 and set(kinds) >= {str, ImuSample, AttitudeSample, BaroSample}


@pytest.mark.parametrize("camera", [True, False])
def test_outside_odometry_is_used_only_without_a_camera(camera):
    desk = Flying(camera=camera)
    desk.run(0.5)
    desk.port.incoming += frame(odometry(desk.pixhawk.boot_ns), component=191)
    assert desk.poses_in(0.2)
    assert len(desk.navigator.external) == (0 if camera else 1)


def test_outside_odometry_that_never_comes_is_missed_aloud():
    desk = Flying(camera=False)
    desk.run(11)
    assert sum("No external odometry" in text for text in desk.texts()) == 1


def test_a_pose_that_is_not_for_the_autopilot_is_not_sent():
    desk = Flying()
    desk.navigator.changes = {"is_for_autopilot": False}
    assert not desk.poses_in(1)
    desk.navigator.changes = {"reset_counter": 7}
    assert {each.message.reset_counter for each in desk.poses_in(1)} == {7} == {desk.counters[-1]}


@pytest.mark.parametrize(("firmware", "radius_m"), [("px4", 6_371_000), ("ardupilot", 6_378_100)])
@pytest.mark.parametrize("latitude", [0.0, -47.0, 70.0])
def test_a_position_is_sent_as_the_autopilot_would_project_it(firmware, radius_m, latitude):
    desk, position = Flying(firmware=firmware), np.array([200.0, -100.0, -5.0])
    desk.navigator.changes = {"position": position}
    assert desk.poses_in(1.5)[-1].message.x == 200
    desk.navigator.changes["origin_latitude_deg"] = latitude
    sent = desk.poses_in(0.1)[-1].message
    north_rad, east_rad = np.radians(np.subtract(pymap3d.ned2geodetic(*position, latitude, 0, 0)[:2], (latitude, 0)))
    projected = radius_m * north_rad, radius_m * east_rad * math.cos(math.radians(latitude)), -5
    assert (sent.x, sent.y, sent.z) == pytest.approx(projected, abs=0.01)


def test_a_long_text_arrives_whole_and_a_flood_is_thinned_to_its_end(caplog):
    desk = Flying()
    desk.run(0.1)
    long_text = "0123456789" * 10
    desk.navigator.events = [Event(0, "error", long_text)]
    desk.run(0.1)
    chunks = [each.message for each in desk.pixhawk.messages("STATUSTEXT")][-3:]
    assert [(len(chunk.text), chunk.chunk_seq, chunk.id) for chunk in chunks] == [(50, 0, 1), (50, 1, 1), (0, 2, 1)]
    assert desk.texts()[-1] == long_text
    for number in range(200):
        desk.navigator.events = [Event(0, "warning", f"event {number}")]
        desk.run(0.01)
    desk.run(4)
    assert len(desk.texts()) < 16
    assert desk.texts()[-1] == "event 199"
    assert sum(text.startswith("event") for text in caplog.messages) == 200


@pytest.mark.parametrize("firmware", ["px4", "ardupilot"])
@pytest.mark.parametrize("baud", [921600, 57600])
def test_whatever_happens_the_vehicle_is_never_commanded(firmware, baud):
    desk = Flying("odometry" if baud == 57600 else "vision_position_estimate", firmware=firmware, baud=baud)
    desk.run(6)
    desk.pixhawk.reboot(1)
    desk.run(3)
    desk.port.plugged = False
    desk.run(1)
    desk.port.plugged = True
    desk.run(2)
    sent = [each.message for each in desk.pixhawk.received]
    kinds = {message.get_type() for message in sent}
    assert kinds - {*POSE_MESSAGES, "PARAM_REQUEST_READ"} == {"HEARTBEAT", "TIMESYNC", "STATUSTEXT", "COMMAND_LONG"}
    assert {message.command for message in sent if message.get_type() == "COMMAND_LONG"} == {511, 512}


def test_the_pilot_hears_a_cause_with_its_remedy():
    desk = Flying()
    desk.run(3)
    desk.navigator.events.append(Event(1, "warning", "Compass is +20 deg off the pad", "compass"))
    desk.run(3)
    assert f"Compass is +20 deg off the pad. {CAUSES['compass'].remedy}" in desk.texts()
