"""A scenario's keys with their defaults and limits, and the loading and validation of scenario files."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import BaseModel, Field, ValidationError, model_validator

from companion.config.explain import explain, locate
from companion.config.markers import faults_in_markers
from companion.config.schema import MarkerConfig
from companion.config.spelling import respelled
from companion.markers.design import standard_pad
from companion.sim.faults import Fault, Part
from drivers.errors import InputError
from drivers.files.documents import Entry, read_yaml
from drivers.samples import ImuNoise

_BUILT_IN_FOLDER = Path(__file__).with_name("scenarios")
# The sensor's own walks. The product's defaults are larger, as they also allow for `bias_correction`.
_USUAL_NOISE = ImuNoise(gyroscope_random_walk=5e-5, accelerometer_random_walk=3e-3)
_DISTORTION_TERMS = {"radtan": (4, 5, 8, 12, 14), "equidistant": (4,)}


class Waypoint(Part):
    """Measured from the ground at the start, along the start heading."""

    forward_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    right_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    up_m: float = Field(ge=0.2, le=3000)
    yaw_deg: float | None = Field(default=None, ge=-3600, le=3600)  # along the track, if unset
    hold_s: float = Field(default=0.0, ge=0, le=1e6)
    speed_m_s: float | None = Field(default=None, ge=0.1, le=30)  # on the way there; the route's, if unset


class Route(Part):
    waypoints: tuple[Waypoint, ...] = ()
    speed_m_s: float = Field(default=2.0, ge=0.1, le=30)
    climb_m_s: float = Field(default=2.0, ge=0.1, le=30)
    laps: int = Field(default=1, ge=1, le=10_000)
    rest_s: float = Field(default=3.0, ge=0, le=1e6)
    start_in_air: bool = False
    land: bool = True

    @model_validator(mode="after")
    def _has_a_start(self) -> Self:
        if self.start_in_air and not self.waypoints:
            raise ValueError("A start in the air is made at the first waypoint, so add one")
        return self


class Wing(Part):
    """A fixed wing in cruise. The seed picks the size and the time of each manoeuvre."""

    airspeed_m_s: float = Field(default=29.0, ge=10, le=100)
    height_m: float = Field(default=800.0, ge=10, le=5000)
    straight_s: float = Field(default=100.0, ge=0, le=1e6)
    turns: int = Field(default=0, ge=0, le=10_000)
    bank_deg: float = Field(default=10.0, ge=1, le=60)
    climb_m: float = Field(default=0.0, ge=0, le=3000)  # at most, up or down
    airspeed_change_m_s: float = Field(default=0.0, ge=0, le=8)  # likewise

    @model_validator(mode="after")
    def _stays_aloft(self) -> Self:
        if self.climb_m >= self.height_m:
            raise ValueError("It may descend by climb_m, so keep that below height_m")
        return self


class Air(Part):
    turbulence: float = Field(default=1.0, ge=0, le=5)
    wind_north_m_s: float = Field(default=0.0, ge=-20, le=20)
    wind_east_m_s: float = Field(default=0.0, ge=-20, le=20)
    random_wind_m_s: float = Field(default=0.0, ge=0, le=20)
    wind_change_m_s: float = Field(default=0.0, ge=0, le=20)
    pressure_change_hpa: float = Field(default=0.0, ge=0, le=30)


class Origin(Part):
    latitude_deg: float = Field(default=47.0, ge=-89, le=89)
    longitude_deg: float = Field(default=8.0, ge=-180, le=180)
    altitude_m: float = Field(default=400.0, ge=-400, le=6000)


class Lake(Part):
    """Ground with no features. Its place is measured as a waypoint's is."""

    forward_m: float = Field(default=0.0, ge=-2e5, le=2e5)
    right_m: float = Field(default=0.0, ge=-2e5, le=2e5)
    radius_m: float = Field(gt=0, le=2e5)


class Platform(Part):
    """A block with a level top, such as a table or a cliff. Its centre is measured as a waypoint's is."""

    forward_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    right_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    length_m: float = Field(gt=0, le=2e4)  # along the start heading
    width_m: float = Field(gt=0, le=2e4)
    height_m: float = Field(gt=0, le=3000)


class Scenery(Part):
    kind: Literal["outdoor", "room", "terrain"] = "outdoor"
    relief_m: float = Field(default=0.0, ge=0, le=500)
    contrast: float = Field(default=1.0, ge=0, le=3)
    lakes: tuple[Lake, ...] = ()
    platforms: tuple[Platform, ...] = ()
    boxes: bool = True
    texture: Path | None = None
    texture_width_m: float | None = Field(default=None, ge=0.1, le=1e4)

    @model_validator(mode="after")
    def _is_terrain_if_need_be(self) -> Self:
        if self.kind != "terrain" and (self.relief_m or self.contrast != 1 or self.lakes):
            raise ValueError("relief_m, contrast and lakes need kind: terrain")
        return self


class PadSettings(Part):
    """One printed sheet. Its place is measured as a waypoint's is."""

    markers: tuple[MarkerConfig, ...] = Field(default=standard_pad(), min_length=1)
    forward_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    right_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    up_m: float = Field(default=0.0, ge=0, le=3000)
    rotation_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    print_scale: float = Field(default=1.0, ge=0.01, le=100)  # the true size over the stated one

    @model_validator(mode="after")
    def _has_valid_markers(self) -> Self:
        for _, fault in faults_in_markers(self.markers):
            raise ValueError(fault.removesuffix("."))
        return self


class CameraSettings(Part):
    facing: Literal["forward", "down"] = "forward"
    stereo: bool = True
    baseline_m: float = Field(default=0.075, gt=0, le=1)
    rate_hz: float = Field(default=20.0, ge=1, le=200)
    width: int = Field(default=640, ge=32, le=4096)
    height: int = Field(default=400, ge=32, le=4096)
    focal_px: float | None = Field(default=None, ge=10, le=1e5)  # in proportion to the width, if unset
    distortion_model: Literal["radtan", "equidistant"] = "radtan"
    distortion: tuple[float, ...] = (-0.05, 0.01, 0.0003, -0.0002)
    noise: float = Field(default=1.5, ge=0, le=100)  # grey levels
    exposure_s: float = Field(default=0.0, ge=0, le=0.2)
    readout_s: float = Field(default=0.0, ge=-0.1, le=0.1)  # from the top row to the bottom one

    @model_validator(mode="after")
    def _has_whole_lens(self) -> Self:
        counts = _DISTORTION_TERMS[self.distortion_model]
        if len(self.distortion) not in counts:
            raise ValueError(f"Give {self.distortion_model} distortion {' or '.join(map(str, counts))} terms")
        return self


class ImuSettings(Part):
    rate_hz: float = Field(default=200.0, ge=10, le=2000)
    gyroscope_noise_density: float = Field(default=_USUAL_NOISE.gyroscope_noise_density, ge=0, le=0.1)
    gyroscope_random_walk: float = Field(default=_USUAL_NOISE.gyroscope_random_walk, ge=0, le=0.1)
    accelerometer_noise_density: float = Field(default=_USUAL_NOISE.accelerometer_noise_density, ge=0, le=1)
    accelerometer_random_walk: float = Field(default=_USUAL_NOISE.accelerometer_random_walk, ge=0, le=1)
    gyro_bias_deg_s: float = Field(default=0.2, ge=0, le=20)
    accel_bias_m_s2: float = Field(default=0.05, ge=0, le=2)
    bias_correction: float = Field(default=0.0, ge=0, le=10)  # 1 is as much as PX4's moved on a real flight
    gyro_vibration_deg_s: float = Field(default=0.3, ge=0, le=2000)
    accel_vibration_m_s2: float = Field(default=0.3, ge=0, le=1000)


class GpsSettings(Part):
    rate_hz: float = Field(default=5.0, ge=0, le=100)
    horizontal_error_m: float = Field(default=0.8, ge=0, le=1000)
    vertical_error_m: float = Field(default=1.5, ge=0, le=1000)
    correlation_s: float = Field(default=60.0, gt=0)
    velocity_error_m_s: float = Field(default=0.05, ge=0, le=100)
    has_velocity: bool = True
    stated_share: float = Field(default=1.0, gt=0, le=100)
    latency_s: float = Field(default=0.11, ge=0, le=1)


class BaroSettings(Part):
    rate_hz: float = Field(default=20.0, ge=0, le=1000)
    noise_m: float = Field(default=0.1, ge=0, le=100)
    drift_m: float = Field(default=1.0, ge=0, le=100)
    rotor_wash_m: float = Field(default=1.0, ge=0, le=100)


class RangeSettings(Part):
    rate_hz: float = Field(default=0.0, ge=0, le=1000)
    noise_m: float = Field(default=0.02, ge=0, le=100)
    noise_share: float = Field(default=0.002, ge=0, le=1)  # of the distance
    latency_s: float = Field(default=0.02, ge=0, le=1)
    nearest_m: float = Field(default=0.1, ge=0, le=100)
    farthest_m: float = Field(default=120.0, gt=0, le=2000)
    position_m: tuple[float, float, float] = (0.0, 0.0, 0.0)


class AttitudeSettings(Part):
    rate_hz: float = Field(default=50.0, ge=0, le=1000)
    compass_error_deg: float = Field(default=1.0, ge=-180, le=180)
    wander_deg: float = Field(default=0.1, ge=0, le=30)


_AxisScale = Annotated[float, Field(ge=0.1, le=10)]


class OdometrySettings(Part):
    """An external odometry, in a frame of its own."""

    rate_hz: float = Field(default=0.0, ge=0, le=200)
    scale: float = Field(default=1.0, ge=1e-4, le=1e4)  # metres per unit
    axis_scales: tuple[_AxisScale, _AxisScale, _AxisScale] = (1.0, 1.0, 1.0)  # times `scale`, on its own axes
    scale_change: float = Field(default=0.0, ge=-0.9, le=10)  # over the whole flight, as a share
    position_noise_m: float = Field(default=0.005, ge=0, le=10)
    attitude_noise_deg: float = Field(default=0.1, ge=0, le=30)
    drift: float = Field(default=1.0, ge=0, le=100)
    delay_s: float = Field(default=0.0, ge=-0.5, le=0.5)
    rotation_deg: tuple[float, float, float] = (90.0, 0.0, 90.0)
    position_m: tuple[float, float, float] = (0.1, 0.0, 0.02)


class RigErrors(Part):
    """How the cameras differ from the calibration that is written for them."""

    time_offset_s: float = Field(default=0.0, ge=-0.5, le=0.5)
    rotation_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # a rotation vector on the IMU's axes
    baseline_scale: float = Field(default=1.0, ge=0.1, le=10)


class Light(Part):
    gain: float = Field(default=1.0, ge=0.01, le=100)
    shade: float = Field(default=0.0, ge=0, le=1)  # the share of the light that the deepest soft shadow takes
    shade_m: float = Field(default=10.0, ge=0.1, le=1e4)  # from one shadow to the next


class Revisit(Part):
    """An earlier flight, whose scene, pads, origin and frame this one takes. The start is measured as its waypoints."""

    scenario: str
    seed: int = Field(ge=0)
    forward_m: float = Field(default=0.0, ge=-2e4, le=2e4)
    right_m: float = Field(default=0.0, ge=-2e4, le=2e4)


class Scenario(Part):
    duration_s: float = Field(default=30.0, ge=0.1, le=1e6)
    heading_deg: float = Field(default=0.0, ge=-360, le=360)
    origin: Origin = Origin()
    route: Route = Route()
    wing: Wing | None = None
    air: Air = Air()
    scene: Scenery = Scenery()
    light: Light = Light()
    revisit: Revisit | None = None
    pads: tuple[PadSettings, ...] = ()
    camera: CameraSettings = CameraSettings()
    imu: ImuSettings = ImuSettings()
    gps: GpsSettings = GpsSettings()
    baro: BaroSettings = BaroSettings()
    range: RangeSettings = RangeSettings()
    attitude: AttitudeSettings = AttitudeSettings()
    odometry: OdometrySettings = OdometrySettings()
    rig_errors: RigErrors = RigErrors()
    faults: tuple[Fault, ...] = ()

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.revisit and self.wing:
            raise ValueError("A wing cannot revisit. Give it the earlier flight's scene and seed instead")
        if self.wing and (self.route.waypoints or self.scene.kind != "terrain"):
            raise ValueError("A wing has no waypoints, and needs scene: {kind: terrain}")
        if self.pads and self.scene.kind == "terrain":
            raise ValueError("Pads cannot lie on terrain. Use the scene kind outdoor")
        return self

    def with_texture(self, photograph: Path) -> Self:
        return self.model_copy(update={"scene": self.scene.model_copy(update={"texture": photograph})})


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN_FOLDER.glob("*.yaml"))


def load_scenario(name_or_file: str) -> Scenario:
    """A built-in name wins over a file of the same name."""
    known = built_in_names()
    path = _BUILT_IN_FOLDER / f"{name_or_file}.yaml" if name_or_file in known else Path(name_or_file)
    if not path.exists():
        raise InputError(
            f"{name_or_file}: no such scenario, file or folder. "
            f"Give a YAML file, an ASL folder, or one of: {', '.join(known)}."
        )
    document = respelled(read_yaml(path), Scenario)
    scenario = validated(Scenario, replace(document, value={}) if document.value is None else document)
    if (revisit := scenario.revisit) and revisit.scenario not in known:
        beside = revisit.model_copy(update={"scenario": str(path.parent / revisit.scenario)})
        scenario = scenario.model_copy(update={"revisit": beside})
    photograph = scenario.scene.texture
    return scenario.with_texture(path.parent / photograph) if photograph else scenario


_Model = TypeVar("_Model", bound=BaseModel)


def validated(model: type[_Model], document: Entry) -> _Model:
    try:
        return model.model_validate(document.plain())
    except ValidationError as error:
        faults = error.errors()
        # A mistyped key is also reported as missing, which would only confuse.
        faults = [fault for fault in faults if fault["type"] == "extra_forbidden"] or faults
        raise InputError("\n".join(_describe(model, document, fault) for fault in faults)) from None


def _describe(model: type[BaseModel], document: Entry, fault: Any) -> str:
    path = fault["loc"]
    match fault["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {_suggestion(path[-1], _keys(model, path[:-1]))}"
        case "union_tag_invalid":
            kinds = fault["ctx"]["expected_tags"].replace("'", "").split(", ")
            problem = f"unknown kind '{fault['ctx']['tag']}'. {_suggestion(fault['ctx']['tag'], kinds)}"
        case "union_tag_not_found" | "model_attributes_type":
            problem = "a fault needs a kind and a start, as in {kind: gps_outage, start_s: 10}."
        case "model_type":
            problem = f"expected 'key: value' lines, with keys from: {', '.join(_keys(model, path))}."
        case "tuple_type":
            problem = "expected a list: items in brackets, or one on each line after a dash."
        case "missing" if isinstance(path[-1], int):
            problem = f"item {path[-1] + 1} is missing. Add it."
            path = path[:-1]
        case "value_error":
            problem = f"{fault['ctx']['error']}."
        case _ if fault["input"] is None:
            problem = "it has no value. Give one, or remove the key."
        case _:
            return explain(ValidationError.from_exception_data(model.__name__, [fault]), document)
    return str(locate(document, path).error(problem))


def _suggestion(typed: str, choices: Sequence[str]) -> str:
    typed = typed.lower()
    close = [choice for choice in choices if choice.startswith(typed)] or difflib.get_close_matches(typed, choices)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {', '.join(choices)}."


def _keys(model: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    """The keys allowed at a path. After the index of a fault, the path names its kind."""
    models = [model]
    for step in path:
        if len(models) > 1 and isinstance(step, str):
            models = [candidate for candidate in models if candidate.model_fields["kind"].default == step]
        elif isinstance(step, str):
            models = list(_models_in(models[0].model_fields[step].annotation))
    return list(models[0].model_fields)


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
