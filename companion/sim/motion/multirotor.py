"""The true motion of a multirotor.

`Plan` converts waypoints to a timed path whose first three derivatives are continuous, and `Multirotor` flies it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PPoly

from companion.geometry.rotations import about_z, wrap_angle
from companion.sim.motion.aircraft import GRAVITY, Aircraft
from companion.sim.motion.weather import Weather
from companion.sim.randomness import Waves, stream
from companion.sim.scenario import Route, Scenario
from drivers.errors import InputError
from drivers.samples import Array, LandedState

# The path's channels. AIRBORNE runs from 0 on the ground to 1 in free air.
FORWARD, RIGHT, UP, YAW, AIRBORNE = range(5)

_CLEAR_OF_GROUND_M = 1.0
_YAW_RATE_RAD_S = math.radians(45)
_MAX_ACCELERATION_M_S2 = 3.5
_SHORTEST_LEG_S, _LIFT_OFF_S = 0.5, 2.0
_MAX_LEGS = 200_000
_POWERS = np.arange(8)
# Row d holds the d-th derivative of each power of the phase: at 0 in the first four rows, at 1 in the rest.
_ENDS = np.array([[math.perm(n, d) * end ** max(n - d, 0) for n in range(8)] for end in (0, 1) for d in range(4)])


@dataclass(frozen=True, slots=True, eq=False)
class _Knot:
    values: Array
    stops: bool = False
    hold_s: float = 0.0  # if set, the knot repeats the one before it, this much later
    speed_m_s: float | None = None  # on the way here


class Plan:
    """`path(t, n)` is the n-th derivative of the channels at t seconds. After `end_s` they stand still."""

    def __init__(self, route: Route) -> None:
        knots = _knots(route)
        values, stops = np.array([knot.values for knot in knots]), np.array([knot.stops for knot in knots])
        holds = np.array([knot.hold_s for knot in knots[1:]])
        speeds = np.array([knot.speed_m_s or route.speed_m_s for knot in knots[1:]])
        durations = np.where(holds > 0, holds, _travel_times(values, stops, speeds, route))
        coefficients = _fit(values, stops, durations)
        while (harsh := _peak_accelerations(coefficients, durations) > _MAX_ACCELERATION_M_S2).any():
            durations[harsh] *= 1.05
            coefficients = _fit(values, stops, durations)
        times = np.cumsum([0.0 if route.start_in_air else -1.0, *durations])
        self.path = PPoly(coefficients[::-1], times)
        self.end_s = float(times[-2])
        # Later laps fly over the same ground, so the first two show all of it.
        self.knot_times_s: Array = times[: 2 * len(times) // route.laps + 16]

    def landed_state(self, time_s: float) -> LandedState:
        airborne, rising = self.path(time_s)[AIRBORNE], self.path(time_s, 1)[AIRBORNE] > 0
        if airborne <= 0:
            return LandedState.ON_GROUND
        if airborne >= 1:
            return LandedState.IN_AIR
        return LandedState.TAKING_OFF if rising else LandedState.LANDING


def _knots(route: Route) -> list[_Knot]:
    knots: list[_Knot] = []
    if not route.start_in_air:
        # The rest begins a second early: a late sensor reports on a time before the start.
        knots += [_Knot(np.zeros(5), True), _Knot(np.zeros(5), True, 1 + route.rest_s)]
    if route.waypoints:
        if not route.start_in_air:
            knots.append(_Knot(np.array([0, 0, min(_CLEAR_OF_GROUND_M, route.waypoints[0].up_m), 0, 1])))
        _add_waypoints(knots, route)
        if route.land:
            _add_landing(knots, route)
    last = knots.pop()
    return [*knots, replace(last, stops=True), _Knot(last.values, True, 1.0)]


def _add_waypoints(knots: list[_Knot], route: Route) -> None:
    waypoints = route.waypoints * route.laps
    places = np.array([(point.forward_m, point.right_m, point.up_m) for point in waypoints])
    steps = np.diff(places[:, :2], axis=0, prepend=places[:1, :2] if route.start_in_air else 0, append=places[-1:, :2])
    directions = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9)
    yaw = 0.0
    for index, (point, place) in enumerate(zip(waypoints, places, strict=True)):
        ahead = directions[index] + directions[index + 1]
        if point.yaw_deg is not None:
            yaw += wrap_angle(math.radians(point.yaw_deg) - yaw)
        elif knots and np.linalg.norm(ahead) > 1e-6:
            yaw += wrap_angle(math.atan2(ahead[1], ahead[0]) - yaw)
        values = np.array([*place, yaw, 1.0])
        _add_leg(knots, values, route, point.speed_m_s or route.speed_m_s, faces_track=point.yaw_deg is None)
        yaw = knots[-1].values[YAW]
        if point.hold_s:
            arrival = knots.pop()
            knots += [replace(arrival, stops=True), _Knot(arrival.values, True, point.hold_s)]


def _add_landing(knots: list[_Knot], route: Route) -> None:
    low, down = knots[-1].values.copy(), knots[-1].values.copy()
    low[UP] = min(low[UP], _CLEAR_OF_GROUND_M)
    down[[UP, AIRBORNE]] = 0
    _add_leg(knots, low, route, route.speed_m_s, faces_track=False)
    knots.append(_Knot(down, True))


def _add_leg(knots: list[_Knot], end: Array, route: Route, speed_m_s: float, faces_track: bool) -> None:
    """A long leg is cut into pieces, so that it is flown straight and steadily and each turn stays near its corner."""
    if not knots:
        knots.append(_Knot(end))
        return
    start = knots[-1].values
    step = end - start
    if np.abs(step).max() < 1e-6:
        return
    pieces = max(1, round(float(_cruise_times(step, speed_m_s, route)) / max(2.5, speed_m_s / 2)))
    if len(knots) + pieces > _MAX_LEGS:
        raise InputError("route: it is days long. Give it fewer laps, nearer waypoints or a higher speed_m_s.")
    between = start + np.outer(np.arange(1, pieces) / pieces, step)
    if faces_track and pieces > 1 and np.hypot(*step[:2]) > abs(step[UP]) / 10:
        track = start[YAW] + wrap_angle(math.atan2(step[RIGHT], step[FORWARD]) - start[YAW])
        between[:, YAW] = track
        end = np.array([*end[:YAW], track + wrap_angle(end[YAW] - track), 1.0])
    knots += [_Knot(values, speed_m_s=speed_m_s) for values in (*between, end)]


def _cruise_times(steps: Array, speed_m_s: Array | float, route: Route) -> Array:
    times: Array = np.maximum(
        np.linalg.norm(steps[..., :3], axis=-1) / speed_m_s, np.abs(steps[..., UP]) / route.climb_m_s
    )
    return times


def _travel_times(values: Array, stops: Array, speeds: Array, route: Route) -> Array:
    steps = np.diff(values, axis=0)
    # From or to a standstill, the mean speed is well below the top speed.
    slowness = 1 + 0.5 * stops[:-1] + 0.5 * stops[1:]
    times = np.maximum(_cruise_times(steps, speeds, route) * slowness, np.abs(steps[:, YAW]) / _YAW_RATE_RAD_S)
    return np.asarray(np.maximum(times, np.where(steps[:, AIRBORNE] != 0, _LIFT_OFF_S, _SHORTEST_LEG_S)))


def _fit(values: Array, stops: Array, durations: Array) -> Array:
    """(power, leg, channel): for each leg, the polynomial that meets its knots' value and three derivatives."""
    velocity, acceleration = _knot_rates(values, stops, durations)
    span = durations[:, None]
    still = np.zeros_like(values[1:])
    start = [still, velocity[:-1] * span, acceleration[:-1] * span**2, still]
    end = [np.diff(values, axis=0), velocity[1:] * span, acceleration[1:] * span**2, still]
    coefficients: Array = np.tensordot(np.linalg.inv(_ENDS), start + end, 1) / span ** _POWERS[:, None, None]
    coefficients[0] = values[:-1]
    return coefficients


def _knot_rates(values: Array, stops: Array, durations: Array) -> tuple[Array, Array]:
    means = np.diff(values, axis=0) / durations[:, None]
    before, after = np.vstack([means[:1], means]), np.vstack([means, means[-1:]])
    # Height and yaw never overshoot a knot, or the path could go below the ground.
    velocity = np.where(before * after > 0, np.where(np.abs(before) < np.abs(after), before, after), 0.0)
    acceleration = np.zeros_like(velocity)
    speeds = np.linalg.norm([before[:, :2], after[:, :2]], axis=-1, keepdims=True)
    # Corners are rounded at the pace of the slower leg, so a vertical leg stays vertical.
    slower = speeds.min(0)
    incoming, outgoing = np.array([before[:, :2], after[:, :2]]) * slower / np.maximum(speeds, 1e-9)
    velocity[:, :2] = (incoming + outgoing) / 2
    acceleration[1:-1, :2] = 1.5 * (outgoing - incoming)[1:-1] / np.maximum(durations[:-1], durations[1:])[:, None]
    moving = np.logical_not(stops)[:, None]
    return velocity * moving, acceleration * moving


def _peak_accelerations(coefficients: Array, durations: Array) -> Array:
    times = np.outer(np.linspace(0, 1, 21), durations)[..., None]
    acceleration = sum(n * (n - 1) * coefficients[n, :, :3] * times ** (n - 2) for n in range(2, 8))
    peaks: Array = np.linalg.norm(acceleration, axis=-1).max(0)
    return peaks


ROTOR_DRAG_PER_S = 0.25
_LEGS_M = 0.22  # the IMU's height when the aircraft stands on the ground
_SWAY_M = np.array([0.03, 0.03, 0.015])
_GUST_M_S = np.array([0.3, 0.3, 0.1])


class Multirotor(Aircraft):
    def __init__(self, scenario: Scenario, seed: int, ground: Array | None = None) -> None:
        """`ground` is the point below the start, in another flight's frame. Without it, the start is the origin."""
        self.plan = Plan(scenario.route)
        self._heading = math.radians(scenario.heading_deg)
        self._ned_from_plan = about_z(self._heading) * [1, 1, -1]
        self._sway = Waves(stream(seed, "sway"), 0.08, 1.0, fall_off=1.7)
        self._gusts = Waves(stream(seed, "gusts"), 0.05, 1.5, fall_off=0.8)
        self._turbulence = scenario.air.turbulence
        self._weather, self.end_s = Weather(scenario, seed), self.plan.end_s
        self._start: Array = self._from_pad(np.zeros(1), 0)[0] if ground is None else [0, 0, _LEGS_M] - ground
        self.ground_down_m = _LEGS_M - float(self._start[2])

    def position(self, times_s: Array) -> Array:
        return self._from_pad(times_s, 0) - self._start

    def velocity(self, times_s: Array) -> Array:
        return self._from_pad(times_s, 1)

    def height(self, times_s: Array) -> Array:
        return -self._from_pad(times_s, 0)[:, 2]

    def rotor_power(self, times_s: Array) -> Array:
        power: Array = np.clip(50 * self.plan.path(times_s)[:, AIRBORNE], 0, 1)
        return power

    def attitude(self, times_s: Array) -> Array:
        """Thrust acts along the body's z axis and rotor drag across it, so the path leaves only the yaw free."""
        planned = self.plan.path(times_s)
        gusts = self._turbulence * _GUST_M_S * self._gusts(times_s)
        wind = planned[:, AIRBORNE, None] * (self._weather.wind(times_s) + gusts)
        down = GRAVITY - self._from_pad(times_s, 2) - ROTOR_DRAG_PER_S * (self.velocity(times_s) - wind)
        down /= np.linalg.norm(down, axis=1, keepdims=True)
        yaw = self._heading + planned[:, YAW]
        forward = np.cross(np.stack([-np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)], axis=1), down)
        forward /= np.linalg.norm(forward, axis=1, keepdims=True)
        return np.stack([forward, np.cross(down, forward), down], axis=2)

    def acceleration(self, times_s: Array) -> Array:
        return self._from_pad(times_s, 2)

    def landed_state(self, time_s: float) -> LandedState:
        return self.plan.landed_state(time_s)

    def whole_path(self) -> Array:
        knots_s = self.plan.knot_times_s
        return self.position(np.linspace(knots_s[:-1], knots_s[1:], 32, axis=1).ravel())

    def _from_pad(self, times_s: Array, derivative: int) -> Array:
        planned = [self.plan.path(times_s, order) for order in range(derivative + 1)]
        # The sway fades out toward the ground, so its derivatives follow the product rule.
        sway = sum(
            math.comb(derivative, order) * channels[:, AIRBORNE, None] * self._sway(times_s, derivative - order)
            for order, channels in enumerate(planned)
        )
        result: Array = planned[-1][:, : UP + 1] @ self._ned_from_plan.T + self._turbulence * _SWAY_M * sway
        return result
