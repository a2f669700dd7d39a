from dataclasses import replace

import pytest

from drivers.samples import GpsSample, LandedSample, LandedState, OriginSample
from tests.mavlink.desk import Desk, only, steady_samples

OWN, CONFIGURED = (-33.5, 151.25, 120.5), (47.1234567, -8.7654321, -12.345)


def places(desk):
    return [(each.latitude_deg, each.longitude_deg, each.altitude_m) for each in only(OriginSample, desk.samples)]


def asks(desk):
    return sum(each.message.command == 512 for each in desk.pixhawk.messages("COMMAND_LONG"))


def offers(desk):
    return len(desk.pixhawk.messages("SET_GPS_GLOBAL_ORIGIN"))


def test_it_is_asked_for_until_known_and_again_after_a_reboot():
    desk = Desk()
    desk.run(2.5)
    assert asks(desk) == 3 and not places(desk)
    desk.pixhawk.origin = OWN
    desk.run(3)
    assert asks(desk) == 4 and places(desk) == [pytest.approx(OWN, abs=1e-9)]
    desk.pixhawk.reboot(1)
    desk.pixhawk.origin = CONFIGURED
    desk.run(3)
    assert places(desk)[1:] == [pytest.approx(CONFIGURED, abs=1e-9)]


def test_the_same_origin_is_passed_on_once():
    desk = Desk(origin=OWN)
    desk.run(1)
    desk.pixhawk.reboot(1)
    desk.run(3)
    assert asks(desk) >= 2 and len(places(desk)) == 1


@pytest.mark.parametrize("firmware", ["px4", "ardupilot"])
def test_without_gps_the_configured_origin_is_set_and_read_back(firmware):
    desk = Desk(gps=False, fallback_origin=CONFIGURED, firmware=firmware)
    desk.run(10)
    assert offers(desk) == 1 and places(desk) == [pytest.approx(CONFIGURED, abs=1e-9)]
    assert not desk.said("not confirmed")


def test_an_autopilot_that_never_confirms_is_offered_it_three_times():
    desk = Desk(gps=False, fallback_origin=CONFIGURED, reports_given_origin=False)
    desk.run(12)
    assert offers(desk) == 3 and len(desk.said("not confirmed")) == 1 and not places(desk)


@pytest.mark.parametrize(
    ("gps", "own", "configured"), [(True, None, CONFIGURED), (False, OWN, CONFIGURED), (False, None, None)]
)
def test_it_is_not_set_beside_a_fix_or_an_origin_nor_unasked(gps, own, configured):
    desk = Desk(gps=gps, fallback_origin=configured)
    desk.pixhawk.origin = own
    desk.run(7)
    assert offers(desk) == 0


def standing(**of_fix):
    for sample in steady_samples():
        if isinstance(sample, LandedSample):
            yield replace(sample, state=LandedState.ON_GROUND)
        else:
            yield replace(sample, **of_fix) if isinstance(sample, GpsSample) else sample


NEAR = -33.501, 151.25, 118.0


@pytest.mark.parametrize(("of_poses", "expected"), [(None, OWN), (NEAR, NEAR), (CONFIGURED, OWN)])
def test_a_px4_that_fuses_no_gps_gets_our_origin_or_else_the_fix(of_poses, expected):
    desk = Desk(samples=standing(), origin=OWN, parameters={"EKF2_GPS_CTRL": 0}, fallback_origin=of_poses)
    desk.run(19)
    assert places(desk) == [pytest.approx(expected, abs=1e-9)] and offers(desk) == 1


def test_in_flight_a_bare_fix_is_not_made_the_origin():
    desk = Desk()
    desk.run(18)
    assert offers(desk) == 0


@pytest.mark.parametrize(("firmware", "cost"), [("px4", "no Hold, Return"), ("ardupilot", "no Loiter, Guided")])
def test_with_only_a_poor_fix_the_pilot_is_told_once_what_that_costs(firmware, cost):
    desk = Desk(samples=standing(horizontal_accuracy_m=30.0), firmware=firmware)
    desk.run(24)
    assert offers(desk) == 0 and len(desk.said(f"No origin, so {cost}")) == 1
    desk.pixhawk.origin = OWN
    desk.run(1.5)
    assert desk.said("has an origin now")


def test_px4_1_14_is_given_none_as_its_height_would_jump():
    desk = Desk(gps=False, fallback_origin=CONFIGURED, version=(1, 14))
    desk.run(22)
    assert offers(desk) == 0 and len(desk.said("PX4 before 1.15 takes one only from GPS")) == 1


def test_px4_is_given_none_while_it_is_armed():
    desk = Desk(gps=False, fallback_origin=CONFIGURED)
    desk.pixhawk.is_armed = True
    desk.run(9)
    assert offers(desk) == 0
    desk.pixhawk.is_armed = False
    desk.run(3)
    assert offers(desk) == 1


def test_the_origin_of_an_earlier_site_is_not_sent_while_the_gps_searches():
    desk = Desk(gps=False, firmware="ardupilot")
    desk.autopilot.origins.of_poses = NEAR
    desk.run(8)
    assert offers(desk) == 0


def test_a_fix_that_was_lost_is_not_made_the_origin():
    desk = Desk(samples=(each for each in standing() if not isinstance(each, GpsSample) or each.time_ns < 22 * 10**9))
    desk.run(20)
    assert offers(desk) == 0
