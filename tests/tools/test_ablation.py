"""An ablation means something only while each switch really takes its part out."""

import math

import numpy as np
import pytest

from companion.geometry.rotations import exp_so3
from companion.sim.faults import GpsMultipath, OdometryRunaway
from companion.sim.scenario import OdometrySettings, load_scenario
from companion.vision.vo.aiding import Aiding
from tools.bench import paper_flights
from tools.bench.paper_flights import compared, switched_off, with_and_without_priors, with_honest_accuracy
from tools.bench.runs import estimator_for, flight_with, fly, loop, run_estimator


def short_flight(duration_s, **changes):
    return flight_with("external", loop(150).model_copy(update={"duration_s": duration_s, **changes}), 0)


@pytest.mark.parametrize(
    ("off", "on", "verdict"), [(2, 1, (1, 0)), (1, 2, (0, 1)), (1, 1.001, (0, 0)), (math.inf, 1, (1, 0))]
)
def test_a_case_is_better_or_worse_only_beyond_rounding(off, on, verdict):
    values = compared(off, on)
    assert (values["better"], values["worse"]) == verdict


def test_without_the_gps_status_poor_fixes_are_used():
    flight = short_flight(8, faults=(GpsMultipath(start_s=5, error_m=10),))

    def has_good_fix():
        estimator, samples = estimator_for("external", flight)
        run_estimator(estimator, (with_honest_accuracy(each, flight) for each in samples), flight.start_ns)
        return estimator.navigator.has_good_fix

    with switched_off("GPS status"):
        assert has_good_fix()
    assert not has_good_fix()


def test_without_the_monitor_a_runaway_is_not_found():
    flight = short_flight(18, faults=(OdometryRunaway(start_s=14, acceleration_m_s2=2),))
    with switched_off("monitor"):
        assert not fly("external", flight).faults
    assert fly("external", flight).faults


def test_without_its_state_the_scale_stays_at_the_bootstraps():
    flight = short_flight(14, odometry=OdometrySettings(scale_change=0.05))

    def spread():
        scales = [each for each in fly("external", flight).scales if each]
        return max(scales) / min(scales) - 1

    with switched_off("scale and drift"):
        assert spread() < 1e-6
    assert spread() > 0.005


def test_without_the_spline_positions_alone_give_no_start(shared_data):
    values = paper_flights.vicon_start("V1_02_medium")
    assert values["off"] == 100 and values["on"] < 25


def test_the_priors_level_a_map_that_began_tilted_at_the_papers_rate(monkeypatch):
    level, tilt = Aiding.best_attitude, exp_so3(np.radians([0.6, 0.6, 0]))
    monkeypatch.setattr(Aiding, "best_attitude", lambda aiding, time_ns: level(aiding, time_ns) @ tilt)
    flight = flight_with(None, load_scenario("wing-turns").model_copy(update={"duration_s": 33}), 0)
    values = with_and_without_priors(flight, navigates=False)
    assert values["tilt off"] == pytest.approx(0.85, abs=0.25)
    assert values["tilt off"] - values["tilt on"] == pytest.approx(30 * math.hypot(0.005, 0.003), rel=0.3)
