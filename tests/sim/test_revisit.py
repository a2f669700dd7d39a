"""A second flight over an earlier one's scene."""

import numpy as np
import pytest

from companion.sim.flight import Flight
from companion.sim.scenario import load_scenario
from drivers.errors import InputError

CAMERA = "duration_s: 1\ncamera: {width: 128, height: 80, noise: 0}\n"


@pytest.fixture
def flight(tmp_path):
    def flight(name, seed, text=""):
        (path := tmp_path / f"{name}.yaml").write_text(CAMERA + text)
        return Flight(load_scenario(str(path)), seed)

    return flight


def first_image(flight):
    return next(flight.frames()).images[0].astype(float)


def test_it_sees_the_same_scene_in_its_own_light(flight):
    first = first_image(flight("first", 1, "scene: {kind: room}"))
    revisit = "revisit: {scenario: first.yaml, seed: 1}\n"
    assert np.abs(first_image(flight("dim", 2, revisit + "light: {gain: 0.6}")) - 0.6 * first).max() < 1.5
    shares = first_image(flight("shaded", 2, revisit + "light: {shade: 0.5, shade_m: 2}")) / first
    assert 0.45 < np.percentile(shares, 1) < np.percentile(shares, 99) - 0.1 < 0.92
    assert np.abs(first_image(flight("other", 2, "scene: {kind: room}")) - first).mean() > 10


def test_its_start_is_measured_along_the_first_flights_heading(flight):
    flight("first", 1, "heading_deg: 90")
    second = flight("second", 2, "revisit: {scenario: first.yaml, seed: 1, forward_m: 5, right_m: 2}")
    np.testing.assert_allclose(second.poses(np.zeros(1)).position[0], [-2, 5, 0], atol=1e-6)


def test_a_revisit_of_a_revisit_is_refused(flight):
    flight("second", 2, "revisit: {scenario: demo, seed: 1}")
    with pytest.raises(InputError, match="a revisit itself"):
        flight("third", 3, "revisit: {scenario: second.yaml, seed: 2}")
