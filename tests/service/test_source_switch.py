"""`output.switch_sources` and the warnings' own link, against the simulated Pixhawk."""

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.config.loading import load_config
from companion.navigation.status import Phase, SourceStatus
from companion.navigation.trust import MOVING_SCENE
from companion.sim.autopilot.pixhawk import POSE_MESSAGES
from drivers.errors import InputError
from drivers.samples import Event
from tests.mavlink.desk import MS, MemoryPort, frame
from tests.service.test_flight_loop import Flying

SET_UP = {"VISO_TYPE": 1, "EK3_SRC1_POSXY": 3, "EK3_SRC2_POSXY": 6}


class Switching(Flying):
    def __init__(self, switch_sources=True, firmware="ardupilot", parameters=SET_UP, **settings):
        super().__init__(switch_sources=switch_sources, firmware=firmware, parameters=parameters, **settings)

    def after(self, seconds, phase, reason=""):
        """The source set. With no phase, the GPS is silent."""
        self.navigator.has_good_fix = phase is not None
        for _ in range(round(5 * seconds)):
            if phase:
                now_ns = self.autopilot.clock.timeline.latest_ns
                self.navigator.gps_status = SourceStatus(phase, reason=reason, updated_ns=now_ns)
            self.run(0.2)
        return self.pixhawk.source_set

    def commands(self):
        return [each.message.param1 for each in self.pixhawk.messages("COMMAND_LONG") if each.message.command == 42007]


@pytest.mark.parametrize(("phase", "verb"), [(None, "lost"), (Phase.STOPPED, "lost"), (Phase.REJECTED, "rejected")])
def test_it_goes_to_vision_within_two_seconds_and_back_once_the_gps_has_lasted(phase, verb):
    desk = Switching()
    assert desk.after(2, Phase.FUSING) == desk.after(0.6, phase) == desk.after(1, Phase.FUSING) == 1
    assert not desk.pixhawk.fused_poses
    assert desk.after(2, phase) == 2 and desk.pixhawk.fused_poses
    assert desk.after(6, Phase.FUSING) == desk.after(1.6, phase) == desk.after(9, Phase.FUSING) == 2
    assert desk.after(2, Phase.FUSING) == 1 and desk.commands() == [2, 1]
    said = [text for text in desk.texts() if "source set" in text]
    assert said == [f"GPS {verb}: flying on vision, source set 2", "GPS is good: flying on it, source set 1"]


@pytest.mark.parametrize(("apart_m", "first_m"), [(0.5, 0.5), (5.0, 0.0)])
def test_the_poses_begin_where_ardupilot_is_and_glide_back_unless_it_is_astray(apart_m, first_m):
    def east_m_after(seconds):
        for _ in range(round(10 * seconds)):
            own = mavlink.MAVLink_local_position_ned_message(desk.pixhawk.boot_ns // MS, 0, apart_m, -3, 0, 0, 0)
            desk.port.incoming += frame(own)
            desk.run(0.1)
        return desk.pixhawk.messages(*POSE_MESSAGES)[-1].message.y

    desk = Switching()
    desk.navigator.changes = {"position": np.zeros(3), "origin_latitude_deg": 47.0}
    desk.after(1, Phase.FUSING)
    assert east_m_after(0.5) == 0
    assert east_m_after(0.6) == pytest.approx(first_m, abs=0.01) and desk.pixhawk.source_set == 1
    assert east_m_after(2.2) == pytest.approx(0.6 * first_m, abs=0.03) and desk.pixhawk.source_set == 2
    assert east_m_after(4) == 0


@pytest.mark.parametrize("changes", [{"switch_sources": False}, {"firmware": "px4"}])
def test_nothing_is_commanded_unasked_or_of_px4(changes):
    desk = Switching(**changes)
    desk.after(3, None)
    assert desk.commands() == []


@pytest.mark.parametrize("pose", [{"vision_age_s": 3.0}, {"is_for_autopilot": False}, {"north_aligned": False}])
def test_it_does_not_go_to_poses_that_could_not_carry_the_aircraft(pose):
    desk = Switching()
    desk.navigator.changes = pose
    assert desk.after(3, None) == 1


def test_over_a_moving_scene_it_is_on_the_gps_whenever_there_is_one():
    desk = Switching()
    assert desk.after(3, Phase.REJECTED, MOVING_SCENE) == 1 and desk.after(2, None) == 2
    assert desk.after(0.6, Phase.REJECTED, MOVING_SCENE) == 1


@pytest.mark.parametrize(("latitude_deg", "source_set"), [(None, 1), (47.0, 2)])
def test_in_flight_it_goes_only_to_poses_that_are_tied_to_the_origin(latitude_deg, source_set):
    desk = Switching()
    desk.pixhawk.is_armed, desk.navigator.changes = True, {"origin_latitude_deg": latitude_deg}
    assert desk.after(3, None) == source_set
    assert ("Cannot switch to vision: it has no origin" in desk.texts()) == (source_set == 1)


def test_a_daemon_that_restarts_with_no_vision_leaves_set_2_before_ardupilot_gives_up():
    desk = Switching()
    desk.pixhawk.source_set, desk.navigator.changes = 2, {"is_for_autopilot": False}
    assert desk.after(4, Phase.STOPPED) == 1


def test_a_second_set_that_is_not_ours_is_never_selected():
    desk = Switching(parameters=SET_UP | {"EK3_SRC2_POSXY": 0})
    assert desk.after(3, None) == 1 and desk.texts().count("Cannot switch to vision: EK3_SRC2_POSXY is not 6") == 1


def test_without_vision_it_goes_back_to_any_fix():
    desk = Switching()
    assert desk.after(3, None) == 2
    desk.navigator.changes = {"is_for_autopilot": False}
    assert desk.after(3, None) == 2 and desk.after(0.4, Phase.REJECTED) == 1


def test_the_pilot_may_overrule_it_and_a_reboot_does_not():
    desk = Switching()
    assert desk.after(3, None) == 2
    desk.pixhawk.source_set = 1
    assert desk.after(3, None) == 1
    desk.pixhawk.reboot(1)
    assert desk.after(4, None) == 2


def test_a_command_with_no_answer_is_repeated_and_then_reported():
    desk = Switching(acknowledges=False)
    desk.after(5, None)
    assert len(desk.commands()) > 8
    assert desk.texts().count("ArduPilot does not confirm source set 2: use the RC switch") == 1


@pytest.mark.parametrize("other", ["output.only_source=true", "gps.fuse=false"])
def test_it_is_refused_where_there_is_no_gps_to_judge(other):
    with pytest.raises(InputError, match=r"output\.switch_sources.*" + other.partition("=")[0]):
        load_config(overrides=["output.switch_sources=true", other])


@pytest.mark.parametrize(
    ("firmware", "parameters", "has_second_link", "expected"),
    [
        ("px4", {"MAV_1_FORWARD": 0}, False, (False, False)),
        ("px4", {"MAV_1_FORWARD": 1}, False, (True, True)),
        ("px4", {"MAV_1_FORWARD": 0}, True, (True, False)),
        ("ardupilot", {"MAV3_OPTIONS": 0}, False, (True, True)),
        ("ardupilot", {"MAV3_OPTIONS": 2}, True, (True, False)),
    ],
)
def test_only_a_second_link_gives_the_radio_the_warnings_without_the_poses(
    firmware, parameters, has_second_link, expected
):
    desk, port = Flying(firmware=firmware, parameters=parameters, system_id=7), MemoryPort()
    if has_second_link:
        desk.autopilot.add_warnings_link("/dev/second", port.reopen)
    desk.run(1)
    desk.navigator.events.append(Event(0, "error", "Vision tracking lost: too few features"))
    desk.run(1)
    desk.pixhawk.receive_on_second_port(port.written)
    on_radio = desk.pixhawk.forwarded
    is_warned = any("Vision tracking lost" in getattr(each, "text", "") for each in on_radio)
    assert (is_warned, any(each.get_type() in POSE_MESSAGES for each in on_radio)) == expected
    assert {(each.get_srcSystem(), each.get_srcComponent()) for each in on_radio} <= {(7, 197)}
