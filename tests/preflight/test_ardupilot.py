"""What `check` requires of ArduPilot, from its factory settings."""

import pytest

from companion.config.schema import Config
from companion.preflight.measures import Measures
from companion.preflight.parameters import unmet_requirements
from drivers.mavlink.vehicle import Firmware
from tests.mavlink.desk import Desk

PARTS = "POSXY", "VELXY", "POSZ", "VELZ", "YAW"
FACTORY = {
    **{f"EK3_SRC1_{part}": value for part, value in zip(PARTS, (3, 3, 1, 3, 1), strict=True)},
    **{f"EK3_SRC2_{part}": value for part, value in zip(PARTS, (0, 0, 1, 0, 0), strict=True)},
    **{"VISO_TYPE": 0, "VISO_DELAY_MS": 10, "VISO_SCALE": 1.0, "VISO_QUAL_MIN": 0, "ARMING_CHECK": 1},
    **{"INS_GYRO_FILTER": 20, "INS_ACCEL_FILTER": 20, "COMPASS_ENABLE": 1, "EK3_SRC_OPTIONS": 1, "RC7_OPTION": 0},
}
SWITCHING, ALONE = {"output": {"switch_sources": True}}, {"output": {"only_source": True}}
NO_COMPASS = {"compass": {"fuse": False}}


def unmet(settings, values, firmware=Firmware.ARDUPILOT, cameras=2):
    return unmet_requirements(firmware, Config.model_validate(settings), values, cameras)


def applied(settings, changes=()):
    values = FACTORY | dict(changes)
    return values | {each.name: each.value for each in unmet(settings, values) if each.value is not None}


@pytest.mark.parametrize(
    ("settings", "changes", "number", "expected"),
    [
        (SWITCHING, {}, 2, [6, 0, 1, 0, 1]),
        ({"output": {"switch_sources": True, "message": "odometry"}}, {"EK3_SRC2_POSZ": 0}, 2, [6, 6, 1, 6, 1]),
        ({}, {"RC7_OPTION": 90, "EK3_SRC2_POSZ": 2}, 2, [6, 0, 2, 0, 1]),
        (ALONE, {"EK3_SRC1_POSZ": 3}, 1, [6, 0, 1, 0, 1]),
        (ALONE | NO_COMPASS, {"COMPASS_ENABLE": 0}, 1, [6, 0, 1, 0, 6]),
        (ALONE | NO_COMPASS, {}, 1, [6, 0, 1, 0, 6]),
    ],
)
def test_one_apply_writes_a_whole_source_set_and_leaves_nothing_unmet(settings, changes, number, expected):
    values = applied(settings, changes)
    assert [values[f"EK3_SRC{number}_{part}"] for part in PARTS] == expected
    assert values["VISO_TYPE"] == 1 and values["EK3_SRC_OPTIONS"] == (number == 1) and not unmet(settings, values)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"VISO_QUAL_MIN": 10}, {"VISO_QUAL_MIN": 0}),
        ({"VISO_QUAL_MIN": -1}, {}),
        ({"VISO_SCALE": 1.1}, {"VISO_SCALE": 1}),
        ({"INS_GYRO_FILTER": 80, "INS_ACCEL_FILTER": 10}, {"VISO_DELAY_MS": 27}),
    ],
)
def test_what_would_drop_scale_or_misdate_the_poses(changes, expected):
    assert {each.name: each.value for each in unmet(ALONE, applied(ALONE) | changes)} == expected


@pytest.mark.parametrize(
    ("settings", "values", "words"),
    [
        ({}, applied({}), "never selects source set 2 by itself"),
        ({}, applied(ALONE), "flies on our poses alone"),
        ({}, FACTORY | {"VISO_TYPE": 1, "EK3_SRC1_POSXY": 6}, "flies on our poses alone"),
        (SWITCHING, FACTORY | {"VISO_TYPE": 1, "EK3_SRC2_VELXY": 5}, "is not overwritten"),
        (SWITCHING, applied(SWITCHING) | {"EK3_SRC1_VELXY": 0}, "without the GPS's velocity"),
        (SWITCHING, applied(SWITCHING) | {"EK3_SRC1_POSXY": 0}, "selects source set 1 for its GPS"),
        (SWITCHING, applied(SWITCHING) | {"EK3_SRC_OPTIONS": 8}, "none can be selected"),
        (ALONE, applied(ALONE, {"COMPASS_ENABLE": 0}), "heading is not north"),
        (SWITCHING | NO_COMPASS, applied(SWITCHING | NO_COMPASS), "can never arm"),
        (ALONE | {"odometry": {"source": "external"}}, applied(ALONE), "can never arm"),
    ],
)
def test_what_only_the_pilot_can_settle(settings, values, words):
    (requirement,) = unmet(settings, values)
    assert requirement.value is None and words in requirement.why and requirement.remedy


def test_poses_that_begin_in_motion_are_no_fault_if_arming_does_not_wait_for_them():
    settings = ALONE | {"odometry": {"source": "vo"}}
    assert unmet(settings, applied(ALONE), cameras=1) and not unmet(settings, applied(ALONE), cameras=2)
    assert not unmet(settings, applied(ALONE) | {"ARMING_CHECK": 0b11110}, cameras=1)
    assert not unmet(settings, applied(ALONE) | {"ARMING_SKIPCHK": 1 << 18}, cameras=1)


PORTS = {f"SERIAL{port}_PROTOCOL": 2 for port in (0, 1, 4)} | {"SERIAL1_BAUD": 57, "SERIAL4_BAUD": 921}
PX4_PORTS = {"MAV_0_CONFIG": 101, "MAV_1_CONFIG": 102, "SER_TEL1_BAUD": 57600, "SER_TEL2_BAUD": 921600}


@pytest.mark.parametrize(
    ("firmware", "values", "name", "without_forwarding"),
    [
        (Firmware.ARDUPILOT, PORTS | {"SERIAL4_OPTIONS": 8}, "SERIAL4_OPTIONS", 1032),
        (Firmware.ARDUPILOT, PORTS | {"SERIAL4_OPTIONS": 0, "MAV3_OPTIONS": 0}, "MAV3_OPTIONS", 2),
        (Firmware.PX4, PX4_PORTS | {"MAV_0_FORWARD": 1, "MAV_1_FORWARD": 1}, "MAV_1_FORWARD", 0),
    ],
)
def test_forwarding_is_a_choice_with_one_link_and_is_turned_off_with_two(firmware, values, name, without_forwarding):
    one, two = {"link": {"url": "/dev/ttyTHS2"}}, {"link": {"url": "/dev/ttyTHS2", "warnings_url": "/dev/ttyACM0"}}
    private = values | {name: without_forwarding}
    assert [(each.value, "3.9 kB/s" in each.why) for each in unmet(one, values, firmware)] == [(None, True)]
    assert [each.why for each in unmet(one, private, firmware)] == ["our warnings do not reach the ground station"]
    assert [(each.name, each.value) for each in unmet(two, values, firmware)] == [(name, without_forwarding)]
    assert not unmet(two, private, firmware)


@pytest.mark.parametrize(
    ("firmware", "foreign"), [("ardupilot", ("PX4", "MAV_n", "SER_")), ("px4", ("Ardu", "SERIAL"))]
)
def test_the_findings_use_the_words_of_the_connected_autopilot(firmware, foreign):
    desk = Desk(firmware=firmware, gps=False, parameters=FACTORY if firmware == "ardupilot" else {})
    desk.run(3)
    measures = Measures(Config(), desk.autopilot)
    for sample in desk.run(1):
        measures.add(sample)
    found = {each.topic: each for each in (*measures.of_imu(1), *measures.of_link(1), measures.of_origin())}
    assert not [each for each in found.values() for word in foreign if word in each.text + each.remedy]
    assert ("cannot be judged through ArduPilot's 20 Hz filter" in found["vibration"].text) == (firmware == "ardupilot")
    assert found["origin"].verdict == "warn" and "there is none, so no" in found["origin"].text
