"""Both tiers on images: real ones, and rendered ones with faults."""

from itertools import takewhile

import pytest

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.sim.faults import CameraBlackout, DroppedFrames, ExposureStep
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, Route, Scenario, Waypoint
from drivers.recordings.asl.reader import AslRecording
from tools.bench.accuracy import samples_of
from tools.bench.data import score


@pytest.mark.parametrize(("name", "limit_m"), [("euroc_mh01_stereo", 0.015), ("euroc_mh05_mono", 0.1)])
def test_the_first_seconds_of_the_real_clips(shared_data, name, limit_m):
    clip = AslRecording(shared_data / name)
    samples = takewhile(lambda sample: sample.time_ns < clip.start_ns + 8 * 10**9, clip.samples())
    result = score(Estimator(Config(), Wiring(clip.calibration)), samples, clip.truth())
    assert result.ate_m < limit_m
    assert result.coverage > 0.8
    assert result.restarts == 0


def test_a_down_facing_fisheye_rides_out_camera_faults():
    camera = CameraSettings(
        facing="down", width=320, height=240, focal_px=140, distortion_model="equidistant", distortion=(-0.01, 0, 0, 0)
    )
    faults = (
        ExposureStep(start_s=2.5, duration_s=0.5, gain=0.3),
        DroppedFrames(start_s=3.2, duration_s=0.8, share=0.6),
        CameraBlackout(start_s=4.5, duration_s=0.4),
    )
    route = Route(rest_s=1, land=False, waypoints=(Waypoint(forward_m=4, right_m=2, up_m=2, yaw_deg=60),))
    flight = Flight(Scenario(duration_s=6, route=route, camera=camera, faults=faults), seed=1)
    result = score(Estimator(Config(), Wiring(flight.calibration)), samples_of(flight), flight.truth())
    assert result.ate_m < 0.05
    assert result.coverage > 0.9
    assert {pose.reset_counter for pose in result.poses} == {0}
