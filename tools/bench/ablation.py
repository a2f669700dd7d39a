"""Each paper's method off and on, in the conditions of its own experiment, beside the figures that it prints."""

from collections.abc import Sequence
from functools import partial

from tools.bench import paper_flights as flights
from tools.bench.benchmark import Benchmark, Data, Group, Job, Measure, seeded
from tools.bench.data import STEREO_CLIP, VICON_FLIGHTS, needs


def _row(title: str, data: Data, jobs: Sequence[Job], unit: str, figure: str = "") -> Group:
    """`figure` picks one of several that the cases give. The counts pair each case with itself."""
    measures = (
        Measure("Off", f"{figure}off", unit, better="neither"),
        Measure("On", f"{figure}on", unit, floor_share=0.2),
        Measure("Cases better", f"{figure}better", statistic="total", better="neither"),
        Measure("Cases worse", f"{figure}worse", statistic="total", better="neither"),
    )
    return Group(title, data, jobs, measures)


_VICON = [partial(flights.vicon_room, name, phase_s) for phase_s in (0.0, 1 / 3, 2 / 3) for name in VICON_FLIGHTS]
_HOUR, _HIGH = seeded(flights.wing, 3, "wing-hour", True), seeded(flights.high_on_vio, 3)
BENCHMARKS = (
    Benchmark(
        "ablation",
        "Each paper's method off and on",
        [
            _row(
                "Lee and Johnson, ATE (theirs: 0.3656 m off, 0.2264 m on)",
                "rendered",
                seeded(flights.blurred_room, 3),
                "m",
            ),
            _row(
                "Dai et al., ATE (theirs: 2.079 to 4.200 m off, 0.801 to 1.432 m on)",
                "simulated",
                seeded(flights.past_buildings, 8),
                "m",
            ),
            _row("Soliman et al., ATE (theirs: 0.017 m off, 0.011 m on)", "real", _VICON, "m"),
            _row("Lee et al., ATE (theirs: 3.2097 m off, 1.7431 m on)", "rendered", seeded(flights.over_a_pad, 3), "m"),
            _row(
                "Gallo and Barrientos, tilt error (theirs: 0.253° off, 0.221° on)",
                "simulated",
                seeded(flights.wing, 4, "wing-turns", False),
                "°",
                "tilt ",
            ),
        ],
        needs(STEREO_CLIP, "euroc_no_images"),
        is_long=True,
    ),
    Benchmark(
        "ablation-parts",
        "Single parts of the papers' methods off and on",
        [
            _row("Monitor, in a runaway: ATE", "simulated", seeded(flights.failing_odometry, 4), "m"),
            _row("Pose graph, with a drifting scale: ATE", "simulated", seeded(flights.drifting_scale, 4), "m"),
            _row(
                "Spline: time with no pose", "real", [partial(flights.vicon_start, each) for each in VICON_FLIGHTS], "%"
            ),
            _row("Altitude prior of vio: height error", "simulated", _HIGH, "m", "height "),
            _row("Altitude prior of vio: level error", "simulated", _HIGH, "%", "level "),
        ],
        needs("euroc_no_images"),
        is_opt_in=True,
    ),
    Benchmark(
        "ablation-hour",
        "The priors of vo off and on, for an hour without GPS",
        [
            _row("Height error of vo (theirs: 287.58 m off, 49.17 m on)", "simulated", _HOUR, "m", "height "),
            _row("Tilt error of vo (theirs: 0.296° off, 0.218° on)", "simulated", _HOUR, "°", "tilt "),
            _row("Level error of the output (theirs: 3.82 % off, 0.46 % on)", "simulated", _HOUR, "%", "level "),
        ],
        is_opt_in=True,
    ),
)
