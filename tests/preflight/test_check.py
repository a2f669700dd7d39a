"""`companion check` against the simulated Pixhawk, on a pseudo-terminal."""

import numpy as np
import pytest

from companion.config.schema import Config
from companion.preflight.files import check_files
from companion.preflight.measures import Measures
from companion.preflight.parameters import unmet_requirements
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from drivers.errors import InputError
from drivers.mavlink.parameters import NotDisarmedError, Parameters
from drivers.mavlink.vehicle import Firmware
from drivers.samples import Calibration, Frame, ImuSample
from tests.commands import run_companion
from tests.mapping.test_file import STORED as STORED_MAP
from tests.mavlink.desk import MS, Desk, steady_samples
from tests.preflight.playing import beside

PX4 = {"EKF2_EV_CTRL": 0, "EKF2_EV_DELAY": 175.0, "EKF2_EV_POS_X": 0.0, "EKF2_IMU_POS_X": 0.05, "EKF2_GPS_CTRL": 7}
ARDUPILOT = {"VISO_TYPE": 0, "EK3_SRC1_POSXY": 3, "EK3_SRC2_POSXY": 0, "AHRS_EKF_TYPE": 3}


def checked(tmp_path, pixhawk, *options):
    settings = "odometry.source=external", f"log.directory={tmp_path}"
    result = beside(
        pixhawk, "check", "--seconds", 1, *options, *(word for each in settings for word in ("--set", each))
    )
    return result.returncode, " ".join(result.stdout.split())


@pytest.mark.real_time
def test_without_apply_nothing_is_written_and_each_fault_has_its_remedy(tmp_path):
    pixhawk = Pixhawk(steady_samples(), PixhawkSettings(parameters=PX4))
    status, text = checked(tmp_path, pixhawk)
    assert status == 1 and pixhawk.parameters == PX4 and not pixhawk.messages("PARAM_SET")
    assert "fail parameters EKF2_EV_CTRL is 0: PX4 does not fuse our poses Set it to 3, or run with --apply." in text
    assert all(f" {topic} " in text for topic in ("disk", "IMU rate", "vibration", "link budget", "time sync"))


@pytest.mark.real_time
def test_apply_writes_integers_as_px4_wants_them(tmp_path):
    pixhawk = Pixhawk(steady_samples(), PixhawkSettings(parameters=PX4))
    assert "EKF2_EV_CTRL is now 3" in checked(tmp_path, pixhawk, "--apply")[1]
    assert pixhawk.parameters == pytest.approx(PX4 | {"EKF2_EV_CTRL": 3, "EKF2_EV_DELAY": 0, "EKF2_EV_POS_X": 0.05})


def test_ardupilot_is_written_by_value_and_never_while_armed():
    def wait_until(condition, seconds):
        return any(desk.run(0.002) is None or condition() for _ in range(round(seconds / 0.002)))

    desk = Desk(firmware="ardupilot", parameters=ARDUPILOT)
    desk.run(0.5)
    parameters = Parameters(desk.autopilot, wait_until)
    assert parameters.read([*ARDUPILOT, "ABSENT"]) == ARDUPILOT
    assert parameters.write("VISO_TYPE", 1) and desk.pixhawk.parameters["VISO_TYPE"] == 1
    desk.pixhawk.is_armed = True
    with pytest.raises(NotDisarmedError):
        parameters.write("EK3_SRC2_POSXY", 6)
    assert len(desk.pixhawk.messages("PARAM_SET")) == 1


@pytest.mark.parametrize(
    ("firmware", "only_source", "values", "expected"),
    [
        (Firmware.PX4, False, {"EKF2_EV_CTRL": 3, "EKF2_GPS_CTRL": 7, "EKF2_HGT_REF": 1}, {}),
        (
            Firmware.PX4,
            True,
            {"EKF2_EV_CTRL": 15, "EKF2_GPS_CTRL": 7, "EKF2_HGT_REF": 1},
            {"EKF2_EV_CTRL": 3, "EKF2_GPS_CTRL": 0, "EKF2_HGT_REF": 3},
        ),
        (Firmware.PX4, False, {"EKF2_AID_MASK": 1, "EKF2_EV_DELAY": 175}, {"EKF2_AID_MASK": 9, "EKF2_EV_DELAY": 0}),
        (Firmware.PX4, False, {"EKF2_EV_CTRL": 3, "EKF2_MAG_TYPE": 5}, {"EKF2_EV_CTRL": 11, "EKF2_MAG_TYPE": None}),
        (Firmware.ARDUPILOT, True, {"EK3_SRC1_POSXY": 6, "EK3_SRC1_VELZ": 3}, {"EK3_SRC1_VELZ": 0}),
        (Firmware.ARDUPILOT, False, ARDUPILOT, {"VISO_TYPE": 1, "EK3_SRC2_POSXY": 6}),
        (Firmware.ARDUPILOT, True, ARDUPILOT, {"VISO_TYPE": 1, "EK3_SRC1_POSXY": 6}),
        (Firmware.ARDUPILOT, False, ARDUPILOT | {"VISO_TYPE": 1, "EK3_SRC2_POSXY": 4}, {"EK3_SRC2_POSXY": None}),
    ],
)
def test_what_each_autopilot_needs(firmware, only_source, values, expected):
    config = Config.model_validate({"output": {"only_source": only_source}})
    assert {each.name: each.value for each in unmet_requirements(firmware, config, values)} == expected


def verdicts(findings):
    return {each.topic: each.verdict for each in findings}


@pytest.mark.parametrize(("baud", "verdict"), [(921600, "pass"), (57600, "fail")])
def test_a_slow_link_fails(baud, verdict):
    desk = Desk(baud=baud)
    desk.run(6)
    measures = Measures(Config.model_validate({"output": {"message": "odometry"}}), desk.autopilot)
    for sample in desk.run(2):
        measures.add(sample)
    found = verdicts([*measures.of_imu(2), *measures.of_link(2)])
    assert found["IMU rate"] == found["link budget"] == verdict


@pytest.mark.parametrize(("shaking", "verdict"), [(0.5, "pass"), (25, "fail")])
def test_vibration(shaking, verdict):
    desk, random = Desk(), np.random.default_rng(0)
    desk.run(0.1)
    measures = Measures(Config(), desk.autopilot)
    for step in range(500):
        measures.add(ImuSample(step * 4 * MS, np.zeros(3), random.normal([0, 0, -9.8], shaking)))
    assert verdicts(measures.of_imu(2))["vibration"] == verdict


@pytest.mark.parametrize(
    ("frames", "grey", "exposure_s", "expected"),
    [(20, 200, 0.004, ("pass", "pass")), (14, 200, 0.02, ("warn", "warn")), (5, 3, None, ("fail", "fail"))],
)
def test_camera_rate_and_exposure(frames, grey, exposure_s, expected):
    measures = Measures(Config(), Desk().autopilot)
    for step in range(frames):
        measures.add(Frame(step, (np.random.default_rng(0).integers(grey, size=(120, 160), dtype=np.uint8),)))
    found = verdicts(measures.of_camera(1, exposure_s, expects_rate=True))
    assert (found["camera rate"], found["exposure"]) == expected


def test_offline_it_reads_the_files_alone(tmp_path):
    base = "check", "--offline", "--set", f"link.url={tmp_path}/absent", "--set", "camera.source=oak"
    unplaced = run_companion(*base)
    assert unplaced.returncode == 1 and "camera.rotation_deg is not set" in unplaced.stdout
    assert run_companion(*base, "--set", "calibration=absent.yaml").returncode == 2


def test_a_map_is_checked_as_the_daemon_would(tmp_path):
    def finding(source="oak", **keys):
        findings = check_files(Config(map=keys), source, Calibration(()), is_offline=True)
        return next(each for each in findings if each.topic == "map")

    assert finding(file=STORED_MAP).text == f"{STORED_MAP} is sound"
    assert finding(file=tmp_path / "site.map", save=True).text.startswith("there is none yet, and flights are saved")
    assert finding(None, file=STORED_MAP).verdict == "warn"
    with pytest.raises(InputError, match="no such file"):
        finding(file=tmp_path / "site.map")


@pytest.mark.parametrize(
    ("jitter_ms", "lost", "verdict"), [(0.3, 0, "pass"), (0, 0.2, "pass"), (5, 0, "warn"), (15, 0.2, "warn")]
)
def test_stamp_jitter_is_told_from_lost_frames(jitter_ms, lost, verdict):
    measures, random = Measures(Config(), Desk().autopilot), np.random.default_rng(0)
    for step in np.flatnonzero(random.random(80) >= lost):
        measures.add(Frame(round(random.normal(50 * step, jitter_ms) * MS), (np.zeros((120, 160), np.uint8),)))
    (finding,) = (each for each in measures.of_camera(4, None, expects_rate=True) if each.code == "stamp_jitter")
    assert finding.verdict == verdict
    assert jitter_ms > 10 or float(finding.text.split()[-2]) == pytest.approx(jitter_ms, rel=0.25)
