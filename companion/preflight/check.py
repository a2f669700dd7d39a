"""The pre-flight check, from the files to the autopilot's parameters."""

from collections.abc import Iterator
from contextlib import closing

from companion import rig
from companion.config.schema import Config
from companion.preflight.bench import STOP_THE_DAEMON, Bench, daemon_is_running
from companion.preflight.files import check_disk, check_files, read_files
from companion.preflight.findings import Finding
from companion.preflight.measures import Measures
from companion.preflight.parameters import NAMES, Requirement, unmet_requirements
from drivers.cameras.sources import kind_of
from drivers.errors import InputError
from drivers.mavlink.parameters import NotDisarmedError, Parameters
from drivers.mavlink.vehicle import Firmware
from drivers.samples import Calibration

_CONTACT_S, _SETTLES_S, _CAMERA_OPENS_S = 6.0, 6.0, 15.0


def check(config: Config, is_offline: bool, applies: bool, seconds: float) -> Iterator[Finding]:
    source, calibration = read_files(config)
    yield from check_files(config, source, calibration, is_offline)
    if is_offline or not config.link.url:
        return
    yield from check_disk(config, bool(source))
    if daemon_is_running(config):
        yield Finding("link", "fail", "the daemon is running, and has the link and the camera", STOP_THE_DAEMON)
        return
    with closing(Bench(config, source, calibration)) as bench:
        autopilot, camera = bench.autopilot, bench.camera
        if bench.wait_until(lambda: autopilot.in_contact, _CONTACT_S):
            bench.wait_until(lambda: autopilot.imu_rate_hz >= 0.7 * config.link.imu_rate_hz, _SETTLES_S)
        if camera:
            bench.wait_until(lambda: not camera.is_opening or bool(bench.camera_fault), _CAMERA_OPENS_S)
        measures = Measures(config, autopilot)
        bench.on_sample, autopilot.on_packet = measures.add, measures.add_packet
        if autopilot.origin_requests:
            autopilot.origin_requests.request_version()
        bench.wait_until(lambda: False, seconds)
        bench.on_sample = lambda _: None
        if source:
            yield from _check_camera(config, bench, measures, calibration, seconds)
        if not (autopilot.in_contact and autopilot.vehicle):
            yield Finding(
                "link",
                "fail",
                f"no autopilot on {config.link.url}",
                bench.last_warning() or "Check the wiring and link.baud.",
            )
            return
        yield Finding("link", "pass", f"{autopilot.vehicle.firmware.value}, system {autopilot.vehicle.sender[0]}")
        yield from [*measures.of_imu(seconds), *measures.of_link(seconds), measures.of_origin()]
        yield from _check_parameters(config, bench, applies, len(calibration.cameras) or 2)


def _check_camera(
    config: Config, bench: Bench, measures: Measures, of_files: Calibration, seconds: float
) -> Iterator[Finding]:
    assert bench.camera and config.camera.source
    if measures.frame is None:
        why = bench.camera_fault or bench.camera.unavailable_reason or "check camera.source"
        yield Finding("camera", "fail", "no frames", why[0].upper() + why[1:])
        return
    calibration = of_files if of_files.cameras else rig.masked(Calibration(bench.camera.own_cameras), config)
    try:
        rig.check_size(measures.frame, calibration)
    except InputError as error:
        yield Finding("camera", "fail", "its images are of the wrong size", str(error))
        calibration = Calibration(())
    is_ours_to_pace = kind_of(config.camera.source) in ("oak", "realsense", "libcamera", "v4l2")
    yield from measures.of_camera(seconds, bench.camera.exposure_s, is_ours_to_pace, calibration.cameras)


def _check_parameters(config: Config, bench: Bench, applies: bool, cameras: int) -> Iterator[Finding]:
    assert bench.autopilot.vehicle
    firmware = bench.autopilot.vehicle.firmware
    parameters = Parameters(bench.autopilot, bench.wait_until)
    values = parameters.read(NAMES.get(firmware, ()))
    if not values.keys() & {"EKF2_EV_CTRL", "EKF2_AID_MASK", "VISO_TYPE"}:
        yield Finding(
            "parameters",
            "warn",
            "those for vision could not be read",
            "Set them by hand, as docs/autopilot.md lists them.",
        )
        return
    if config.output.switch_sources and firmware is Firmware.PX4:
        yield Finding("parameters", "warn", "output.switch_sources does nothing, as PX4 fuses both", "Remove it.")
    if (second := bench.autopilot.warnings_link) and not second.is_answered:
        text, remedy = f"nothing answers on {config.link.warnings_url}", "Check its wiring and link.warnings_baud."
        yield Finding("warnings", "warn", text, remedy)
        # Forwarding must not be turned off while it is the warnings' only way.
        config = config.model_copy(update={"link": config.link.model_copy(update={"warnings_url": None})})
    wrong = unmet_requirements(firmware, config, values, cameras)
    if not wrong:
        yield Finding("parameters", "pass", f"{len(values)} read, and all are as needed")
    for requirement in wrong:
        text = f"{requirement.name} is {values[requirement.name]:g}: {requirement.why}"
        if requirement.value is None:
            yield Finding("parameters", requirement.verdict, text, requirement.remedy)
        elif applies:
            yield _applied(parameters, requirement, requirement.value, text)
        else:
            yield Finding(
                "parameters", requirement.verdict, text, f"Set it to {requirement.value:g}, or run with --apply."
            )


def _applied(parameters: Parameters, requirement: Requirement, value: float, text: str) -> Finding:
    try:
        if parameters.write(requirement.name, value):
            return Finding(
                "parameters", "warn", f"{requirement.name} is now {value:g}", "Reboot the autopilot, and check again."
            )
        return Finding(
            "parameters", "fail", text, f"The autopilot did not take {value:g}. Set it from a ground station."
        )
    except NotDisarmedError:
        return Finding("parameters", "fail", text, "It was not written, as the vehicle is armed or silent. Disarm it.")
