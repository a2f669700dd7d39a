import pytest

from drivers.samples import OriginSample
from tests.mavlink.desk import Desk, only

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
