"""The fixed wing, its weather and its terrain."""

import math

import cv2
import numpy as np
import pytest

from companion.calibration.lens import Lens
from companion.geometry.poses import Poses
from companion.geometry.rotations import euler_from_matrix
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario, load_scenario
from companion.sim.scene.terrain import TerrainRenderer
from companion.vision.tracker.first_patches import FirstPatches
from companion.vision.tracker.tracker import Tracker
from drivers.errors import InputError
from drivers.samples import BaroSample


def calm(name, **changes):
    scenario = load_scenario(name)
    return Flight(scenario.model_copy(update={"air": scenario.air.model_copy(update={"turbulence": 0}), **changes}), 3)


def test_the_wing_makes_eight_coordinated_turns_in_a_steady_wind():
    aircraft, times_s = calm("wing-turns").aircraft, np.arange(0, 500, 0.5)
    attitudes = aircraft.attitude(times_s)
    banks = np.degrees([euler_from_matrix(each)[0] for each in attitudes])
    assert np.abs(banks[:190]).max() < 0.01 and np.count_nonzero(np.diff(np.abs(banks) > 5)) in (15, 16)
    assert np.abs(banks).max() == pytest.approx(10, abs=0.2)
    assert np.abs(aircraft.specific_force(times_s)[:, 1]).max() < 1e-6
    np.testing.assert_allclose(
        np.linalg.norm(aircraft.velocity(times_s) - 29 * attitudes[..., 0], axis=1), 6, atol=0.05
    )


def test_its_rates_are_those_of_its_track_in_turbulence():
    aircraft, times_s = Flight(load_scenario("wing-turns"), 1).aircraft, np.arange(100, 130, 0.01)
    for value, rate in (aircraft.position, aircraft.velocity), (aircraft.velocity, aircraft.acceleration):
        np.testing.assert_allclose(np.gradient(value(times_s), times_s, axis=0)[1:-1], rate(times_s)[1:-1], atol=2e-3)


def test_wind_and_pressure_change():
    quiet = {"imu": {"rate_hz": 10}, "baro": {"rate_hz": 1, "noise_m": 0, "drift_m": 0}, "attitude": {"rate_hz": 0}}
    flight = calm("wing-hour", duration_s=100, wing={}, **quiet)
    assert math.dist(*flight.aircraft.velocity(np.array([0.0, 100]))) == pytest.approx(7, abs=0.01)
    pressures = [each.pressure_pa for each in flight.autopilot_samples() if isinstance(each, BaroSample)]
    assert np.ptp(pressures[:10]) < 0.01 and np.ptp(pressures[-9:]) < 0.01 and abs(pressures[-1] - pressures[0]) > 10


@pytest.fixture(scope="module")
def survey():
    flight = Flight(load_scenario("wing-turns"), 1)
    camera = flight.true_cameras[0]
    renderer = TerrainRenderer(flight.scene, flight.scene.covers(), camera)
    return flight, renderer, Lens(camera), Poses.from_matrices(camera.imu_from_camera)


def test_the_terrain_is_drawn_where_its_hills_are(survey):
    flight, renderer, lens, mount = survey
    first, second = (flight.poses(np.array([t]))[0] @ mount for t in (80.0, 80.3))
    images = [
        cv2.GaussianBlur(renderer.render(each).grey, (0, 0), 0.7).clip(0, 255).astype(np.uint8)
        for each in (first, second)
    ]
    pixels = np.mgrid[60:600:60, 60:360:60].reshape(2, -1).T.astype(np.float32)
    rays = np.column_stack([lens.to_normalised(pixels), np.ones(len(pixels))]) @ first.rotation.T
    points = first.position + rays * flight.scene.depths(first.position, rays)[:, None]
    assert np.abs(flight.scene.down_m(points[:, :2]) - points[:, 2]).max() < 0.05 and np.ptp(points[:, 2]) > 50
    seen = (points - second.position) @ second.rotation
    found = cv2.calcOpticalFlowPyrLK(*images, pixels, None)[0]
    assert np.median(np.abs(found - lens.to_pixels(seen[:, :2] / seen[:, 2:]))) < 0.05


def test_no_view_comes_twice(survey):
    _, renderer, _, mount = survey
    views = [renderer.render(Poses(mount.rotation, np.array([north, 0.0, 0]))).grey for north in np.arange(6) * 1900.0]
    patch = views[0][150:250, 270:370]
    assert max(cv2.matchTemplate(each, patch, cv2.TM_CCOEFF_NORMED).max() for each in views[1:]) < 0.6


def test_a_lake_is_blank():
    scene = {"kind": "terrain", "lakes": [{"radius_m": 2000}]}
    flight = Flight(Scenario.model_validate({"wing": {}, "scene": scene, "camera": {"facing": "down", "noise": 0}}), 1)
    assert np.ptp(next(flight.frames()).images[0]) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wing: {}", "needs scene"),
        ("scene: {relief_m: 3}", "need kind: terrain"),
        ("scene: {kind: terrain}\npads: [{}]", "cannot lie on terrain"),
        ("scene: {kind: terrain}\nwing: {height_m: 50, climb_m: 60}", "below height_m"),
    ],
)
def test_parts_that_do_not_go_together_are_named(tmp_path, text, message):
    (tmp_path / "my.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario(str(tmp_path / "my.yaml"))


def test_tracks_do_not_slide_in_a_turn_as_they_are_held_on_their_first_patches(monkeypatch):
    scene, camera = {"kind": "terrain"}, {"facing": "down", "stereo": False, "width": 320, "height": 240}
    route = {
        "start_in_air": True,
        "land": False,
        "waypoints": [{"up_m": 50, "yaw_deg": 0}, {"up_m": 50, "yaw_deg": 60}],
    }
    flight = Flight(Scenario.model_validate({"duration_s": 2, "scene": scene, "camera": camera, "route": route}), 1)
    frames, poses = list(flight.frames()), flight.poses(np.arange(41) / 20)
    first, last = (poses[index] @ Poses.from_matrices(flight.true_cameras[0].imu_from_camera) for index in (0, -1))
    slides_px = []
    for is_held in True, False:
        if not is_held:
            monkeypatch.setattr(FirstPatches, "aligned", lambda _, image, pixels, slots: (pixels, True))
        tracker, turns = Tracker(flight.calibration, 60), poses.rotation[np.r_[0, :40]].swapaxes(1, 2) @ poses.rotation
        start, *_, end = (tracker.track(frame, turn) for frame, turn in zip(frames, turns, strict=True))
        present, rows = end.find(start.ids)
        rays = np.column_stack([start.points[present, 0], np.ones(len(rows))]) @ first.rotation.T
        seen = (
            first.position + rays * flight.scene.depths(first.position, rays)[:, None] - last.position
        ) @ last.rotation
        slides_px.append(200 * np.median(np.linalg.norm(end.points[rows, 0] - seen[:, :2] / seen[:, 2:], axis=1)))
    assert slides_px[0] < 0.1 and slides_px[1] > 3 * slides_px[0], slides_px
