import cv2
import numpy as np
import pymap3d
import pytest

from companion.sim import faults
from drivers.samples import AttitudeSample, BaroSample, GpsSample, ImuSample
from tests.sim.flights import TINY_CAMERA, fly, readings, samples_of, seconds

WINDOW = {"start_s": 1, "duration_s": 1}
CRUISE = {"start_in_air": True, "land": False, "waypoints": [{"up_m": 2}, {"forward_m": 40, "up_m": 2}]}


def cruise(*scheduled, camera=None, **changes):
    camera = {**TINY_CAMERA, "facing": "down", **(camera or {})}
    return fly(**{"duration_s": 3, "route": CRUISE, "faults": scheduled, "camera": camera, **changes})


def values(flight, kind):
    fields = [name for name in kind.__slots__ if name != "time_ns"]
    return {s.time_ns: np.concatenate([np.ravel(getattr(s, f)) for f in fields]) for s in samples_of(flight, kind)}


def images(flight, camera=0):
    return {frame.time_ns: frame.images[camera].astype(float) for frame in flight.frames()}


def changed_times(flight, sound, faulty):
    return [(t - flight.start_ns) / 1e9 for t in sound if t not in faulty or not np.array_equal(sound[t], faulty[t])]


@pytest.mark.parametrize(
    ("fault", "victim"),
    [
        (faults.ImuGap, ImuSample),
        (faults.ImuClipping, ImuSample),
        (faults.Vibration, ImuSample),
        (faults.GpsOutage, GpsSample),
        (faults.GpsJump, GpsSample),
        (faults.GpsMultipath, GpsSample),
        (faults.BaroStep, BaroSample),
    ],
)
def test_a_fault_changes_only_its_own_sensor_and_only_while_it_lasts(fault, victim):
    sound, faulty = cruise(), cruise(fault(**WINDOW))
    for kind in (ImuSample, GpsSample, BaroSample, AttitudeSample):
        times = changed_times(sound, values(sound, kind), values(faulty, kind))
        assert bool(times) == (kind is victim)
        assert all(1 <= time < 2 for time in times)


def test_faults_have_the_size_that_they_state():
    sound = cruise()
    faulty = cruise(
        faults.GpsJump(start_s=1, north_m=3, east_m=-4, up_m=5),
        faults.BaroStep(start_s=1, up_m=2),
        faults.Vibration(start_s=0, duration_s=2, accel_m_s2=4),
        faults.ImuClipping(start_s=2, accel_limit_m_s2=8),
    )
    before, after = (values(flight, GpsSample)[sound.end_ns][:3] for flight in (sound, faulty))
    assert pymap3d.geodetic2ned(*after, *before) == pytest.approx((3, -4, -5), abs=1e-4)
    before, after = (samples_of(flight, BaroSample)[-1].pressure_pa for flight in (sound, faulty))
    assert before - after == pytest.approx(2 * 11.56, rel=0.01)
    before, after = (readings(samples_of(flight, ImuSample)) for flight in (sound, faulty))
    assert (after - before)[:400, 3:].std() == pytest.approx(4, rel=0.1)
    assert (after[400:, 5] == -8).all()


@pytest.fixture(scope="module")
def sound_images():
    return images(cruise())


def sharpness(image):
    return cv2.Laplacian(image, cv2.CV_64F).std()


@pytest.mark.parametrize(
    ("fault", "shows"),
    [
        (faults.CameraBlackout(**WINDOW), lambda image, sound, earlier: image.max() < 15),
        (faults.Blur(**WINDOW), lambda image, sound, earlier: sharpness(image) < sharpness(sound) / 2),
        (faults.ExposureStep(**WINDOW, gain=0.5), lambda image, sound, earlier: np.abs(image - sound / 2).max() < 5),
        (faults.FrozenFrames(**WINDOW), lambda image, sound, earlier: np.array_equal(image, earlier)),
        (faults.DroppedFrames(**WINDOW), lambda image, sound, earlier: image is None),
    ],
)
def test_a_camera_fault_shows_only_while_it_lasts(sound_images, fault, shows):
    flight = cruise(fault)
    faulty, stamps = images(flight), list(sound_images)
    assert changed_times(flight, sound_images, faulty) == pytest.approx(np.arange(10, 20) / 10)
    assert shows(faulty.get(stamps[15]), sound_images[stamps[15]], sound_images[stamps[9]])


def test_a_share_of_frames_can_be_dropped():
    flight = cruise(faults.DroppedFrames(start_s=0, share=0.5))
    assert 8 < len(seconds(flight, flight.frames())) < 23


def test_sensor_noise_has_its_size_and_is_new_in_each_image():
    first, second = list(images(cruise(route={}, duration_s=0.1, camera={"noise": 3})).values())
    assert (first - second).std() / np.sqrt(2) == pytest.approx(3, rel=0.05)


def test_motion_blur_is_the_mean_over_the_exposure():
    turning = {**CRUISE, "waypoints": [{"up_m": 2}, {"forward_m": 2, "right_m": 1, "up_m": 3, "yaw_deg": 90}]}
    instants = list(images(cruise(route=turning, duration_s=1.1, camera={"noise": 0, "rate_hz": 60})).values())
    blurred = list(images(cruise(route=turning, duration_s=1, camera={"noise": 0, "exposure_s": 7 / 60})).values())[-1]
    inner = np.s_[8:-8, 8:-8]
    miss = (blurred - np.mean(instants[57:64], axis=0))[inner].std()
    assert miss < (blurred - instants[60])[inner].std() / 3


def test_a_time_offset_shifts_the_images_and_is_not_in_the_calibration():
    late = cruise(rig_errors={"time_offset_s": 0.1}, camera={"noise": 0}, duration_s=0.2)
    true = list(images(cruise(camera={"noise": 0}, duration_s=0.2)).values())
    assert np.array_equal(images(late)[late.start_ns], true[1])
    assert late.calibration.cameras[0].time_offset_s == 0


@pytest.mark.parametrize(
    ("errors", "disparity_px", "shift_px"),
    [({}, 15, 0), ({"baseline_scale": 1.2}, 18, 0), ({"rotation_deg": (0.5, 0, 0)}, 15, 400 * np.radians(0.5))],
)
def test_rig_errors_show_in_the_images_alone(errors, disparity_px, shift_px):
    """From 2 m, a 7.5 cm pair with a focal length of 400 px sees a disparity of 15 px."""
    hanging = {**CRUISE, "waypoints": [{"up_m": 1.8}]}
    setting = {"route": hanging, "air": {"turbulence": 0}, "camera": {"focal_px": 400, "distortion": (0, 0, 0, 0)}}
    sound, faulty = cruise(**setting), cruise(**setting, rig_errors=errors)
    left, right = next(faulty.frames()).images

    def shift(start, end, guess):
        middle = np.float32([[64, 40]])
        guessed = middle + np.float32([guess, 0])
        flags = cv2.OPTFLOW_USE_INITIAL_FLOW
        return (cv2.calcOpticalFlowPyrLK(start, end, middle, guessed, winSize=(41, 41), flags=flags)[0] - middle)[0]

    assert shift(left, right, -16) == pytest.approx([-disparity_px, 0], abs=0.06)
    assert shift(next(sound.frames()).images[0], left, 0) == pytest.approx([shift_px, 0], abs=0.06)
    assert np.array_equal(faulty.calibration.cameras[1].imu_from_camera, sound.calibration.cameras[1].imu_from_camera)
