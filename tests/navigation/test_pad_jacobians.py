"""The marker models against central differences."""

from dataclasses import replace

import numpy as np
import pytest

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.markers.location import Location
from companion.markers.pads import Pad
from companion.navigation.aids.pad import PadView, difference, surveyed_shift
from companion.navigation.aids.scale import ScaleState, reset_scales
from companion.navigation.ekf import AXIS_SCALES
from tests.navigation.test_jacobians import corrected, draw, ekf  # noqa: F401
from tests.numerical import jacobian


@pytest.fixture
def view(draw):  # noqa: F811
    location = Location(Poses(exp_so3(draw(3)), 3 * draw(3)), 1e-4 * np.eye(4), 0.1 * draw(3), (0,))
    return PadView(0, "Pad", 0, Pad("Pad", (0,), None), location, Poses(exp_so3(draw(3)), 0.1 * draw(3)), draw(3))


def put_on_the_map(view, ekf):  # noqa: F811
    for _ in range(3):
        view.apply(ekf)


@pytest.fixture
def mapped(ekf, view):  # noqa: F811
    put_on_the_map(view, ekf)
    return ekf


def test_view(mapped, view):
    def residual(error):
        other = corrected(mapped, error)
        return difference(view.expect(other), other.landmarks[0])

    numeric = jacobian(lambda error: -residual(error)[0], mapped.size)
    np.testing.assert_allclose(residual(np.zeros(mapped.size))[1], numeric, atol=1e-6)


def test_a_new_pad_is_as_sure_from_the_aircraft_as_its_view(mapped, view):
    expected = view.expect(mapped)
    by_errors = difference(expected, mapped.landmarks[0])[1]
    np.testing.assert_allclose(by_errors @ mapped.covariance @ by_errors.T, expected.noise, atol=1e-9)


@pytest.mark.parametrize(
    "operation",
    [lambda each: each.recentre(), lambda each: each.reset_yaw(1.0, np.array([3.0, 4, 0]), 0.1)],
    ids=["recentre", "yaw reset"],
)
def test_moving_the_frame_changes_nothing_between_aircraft_and_pad(mapped, view, operation):
    operation(mapped)
    expected = view.expect(mapped)
    residual, by_errors = difference(expected, mapped.landmarks[0])
    np.testing.assert_allclose(residual, 0, atol=1e-9)
    np.testing.assert_allclose(by_errors @ mapped.covariance @ by_errors.T, expected.noise, atol=1e-9)


def test_surveyed_shift(mapped):
    mapped.put(replace(mapped.landmarks[0], survey=(np.array([0.4, 0.1, 0]), np.ones(3))))
    numeric = jacobian(lambda error: surveyed_shift(corrected(mapped, error))[0], mapped.size)
    np.testing.assert_allclose(surveyed_shift(mapped)[1], numeric, atol=1e-6)


def test_rescaling_redraws_the_take_off_and_keeps_the_pad_where_it_is_seen(mapped, view):
    first = mapped.attachment.anchor + 0.3
    lever = mapped.state.world_from_imu @ mapped.mount.position
    mapped.remember(ScaleState(start=first))
    mapped.state = replace(mapped.state, position=mapped.frame.position - lever)
    mapped.landmarks = ()
    put_on_the_map(view, mapped)
    start, scales = mapped.sensor_position(first), mapped.scales * [1.3, 0.8, 1.0]
    reset_scales(mapped, scales, 1e-4 * np.eye(3))
    np.testing.assert_allclose(mapped.scales, scales)
    np.testing.assert_allclose(mapped.scale_covariance(), 1e-4 * np.eye(3), atol=1e-12)
    np.testing.assert_allclose(mapped.sensor_position(first), start)
    np.testing.assert_allclose(mapped.state.position + lever, mapped.frame.position)  # the aircraft has not grown
    np.testing.assert_allclose(difference(view.expect(mapped), mapped.landmarks[0])[0], 0, atol=1e-9)
    assert mapped.values[AXIS_SCALES].sum() == pytest.approx(0)
