"""The tuning constants of the navigation tier. A name ends in its unit, and an error is one standard deviation."""

from math import radians
from typing import Generic, NamedTuple, TypeVar

_Value = TypeVar("_Value")


class Learnt(NamedTuple, Generic[_Value]):
    """The limits of a noise level that is learnt in flight."""

    least: _Value
    first: _Value
    most: _Value


class OdometryModel(NamedTuple):
    drift: tuple[float, ...]  # of rotation (rad), position (m) and scale (a share), for each root metre
    tolerated: tuple[float, ...]  # the step of attitude (rad), velocity (m/s) and position (m) that is never gated
    is_metric: bool  # otherwise only the filter knows what its scale should be
    plausible_ratio: float  # of a pad's scale to that, either way
    axis_deviation: float  # of one axis's scale from the common one, as a share
    errors_in_fit: tuple[float, float]  # its jitter (m) and drift (m per root metre) over the few metres near a pad
    drift_at_pad: tuple[float, float] = (0.0, 0.0)  # of scale and position, added for each root metre in view of one
    imu_scale_limit: float = 0.0  # the accelerometer says nothing of a scale that is known better than this share


# Statistics.
GATE = 16.0  # the 99.9 % point of chi-square with three degrees of freedom
GATE_1D = 11.0  # the same with one
QUIET = 2.4  # the median with three
LOWER_TAIL = 0.352  # the 5 % point with three
SIGNIFICANT = 3.0  # deviations, at which a difference is taken to be real
MAX_MISFIT = 3.5  # chi-square for each degree of freedom, beyond which a fit has failed
CORRELATED_FIT_FACTOR = 1.5  # a fit to neighbouring samples is less sure than it says, as their errors are alike
IN_A_ROW = 3  # samples that must agree, so that no single outlier decides anything
NOISE_GAIN = 0.025  # for each sample, so that a noise level is learnt in some forty samples
ITERATIONS, MOST_ITERATIONS = 4, 15  # of a small fit from a good guess, and of the whole flight's graph
HUBER = 2.0  # deviations, beyond which a factor of the graph pulls no harder
LOOSE = 100.0  # the deviation of a prior that only keeps the graph solvable

# Time.
HISTORY_S = 7.0  # covers the monitor's window, its votes and the time in which a fault builds up
MAX_LATENESS_S = 1.0  # a later sample would run the filter again for too long
TICK_S = 0.25  # the history has an entry at least this often, so each prediction is short; the baro is averaged over it
STEP_S = 0.19  # between checks, seeds and keyframes: just under the interval of a 5 Hz sensor, so that none is missed
LEG_S = 0.95  # the same for 1 Hz: a stretch over which motion stands clear of the GPS's noise
SHORTEST_INTERVAL_S = 0.09  # the same for 10 Hz: faster fixes or poses cost CPU, and their errors are alike
RECENT_S = 1.0  # an odometry that was fused this lately is still in force
SILENT_AFTER_S = 2.5  # two samples of the slowest sensor, after which an aid has stopped
REJECTION_TIMEOUT_S = 3.0  # outlasts a glitch; after it an aid is reset, and a reset filter has settled
MAX_IMU_GAP_S = 0.5  # a multirotor can turn over in a longer one, so the filter stops
MAX_PREINTEGRATED_GAP_S = 0.2  # a longer one would spoil a fit that takes the IMU for exact
MAX_DEAD_RECKONING_S = 10.0  # after this, a cheap IMU's position is worse than the last one that was aided
EXPLAIN_AFTER_S = 5  # a normal start takes less, so the pilot is told why only then

# The aircraft and its IMU.
STANDING_M_S = 0.3  # a hover in gusts stays below this speed
UNSEEN_SPEED_M_S, UNSEEN_RATE_RAD_S = 1.0, 1.0  # what an aircraft may do while no sensor sees it, beyond keeping on
UNKNOWN_SPEED_M_S = 10.0  # of an aircraft of which nothing is known
ROUGH_TILT_RAD = 0.1  # from a young odometry, or after a shock that clipped the IMU
GYRO_BIAS_RAD_S, ACCEL_BIAS_M_S2 = 0.01, 0.2  # of an autopilot's calibrated IMU
UNKNOWN_GYRO_BIAS_RAD_S = 0.1  # of a raw one
RECENTRE_BEYOND_M = 100.0  # the invariant covariance grows with the square of the distance, and would lose precision

# The GPS.
GPS_GOOD_AND_BAD_M, GPS_TREND_M_S = (4.0, 5.0), 0.2  # of the stated accuracy; between the two, its trend decides
GPS_FEWEST_SATELLITES = 5  # with four, nothing checks the solution
GPS_UNSTATED_M = 2.0  # a common receiver's accuracy, where it states none
GPS_FASTEST_M_S = 200.0  # a higher velocity is a corrupt field
GPS_CORRELATION_S = 60.0  # of the wander, which follows the satellites' geometry
GPS_WHITE_M = Learnt(0.005, 0.3, float("inf"))  # the least is an RTK receiver's
GPS_SPEED_M_S = Learnt(0.05, 0.2, 0.6)  # beyond the most, it is the filter that is wrong
GPS_LEAST_WANDER_SHARE = 0.3  # of the stated error, as slow wander cannot be seen in seconds
GPS_LONG_LAG_S, GPS_NOISE_MEMORY_S = 2.0, 8.0  # multipath shows over the one, and comes and goes over the other
GPS_LONGEST_INTERVAL_S = 1.5  # a 1 Hz receiver has missed a fix
GPS_LATENCY_DEVIATION_S = 0.07  # receivers range from 0 to 0.25 s
GPS_VELOCITY_LAG_S = 0.04  # a receiver's own filter lags and overshoots, by this times the acceleration
GPS_TIMEOUT_WITH_ODOMETRY_S, GPS_TIMEOUT_ON_VELOCITY_S = 60.0, 15.0  # how long each keeps the drift to some metres
GPS_STRAY_DATUM_M = 1000.0  # a datum this far from the aircraft has axes that point elsewhere

# The baro.
BARO_NOISE_M = 0.25  # of a mean over TICK_S, with the gusts in it
BARO_NOISE_PER_SPEED_SQUARED = 0.005  # in m per (m/s)^2: a tenth of the dynamic pressure reaches the sensor
BARO_WALK_PER_ROOT_S = 0.07  # in m, from the weather and the board's temperature
BARO_MOST_WALK_BY_SPEED = 0.3  # in m per root second; a faster walk would leave a wing's height free within minutes
BARO_WALK_PER_ROOT_M = 0.1  # in m for the height climbed, as the air is not the standard atmosphere's
ROTOR_WASH_M = 2.0  # the height up to which the rotors change the pressure

# The heading.
COMPASS_DEVIATION_RAD = radians(3)  # of a calibrated compass, with its declination
COMPASS_WALK_RAD = radians(0.1)  # for each attitude that is used, as the motors' currents change
ATTITUDE_DEVIATION_RAD = radians(2.5)  # of the autopilot's attitude
ATTITUDE_INTERVAL_S, ATTITUDE_KEPT_S = 0.5, 1.5  # its errors are alike for a while; it must be steady over the latter
ATTITUDE_SETTLED_RAD = radians(2)  # two sound attitudes keep this close over seconds
ATTITUDE_MISMATCH_RAD = radians(12)  # beyond this a linear update fails, so the two are taken to be different
HEADING_KNOWN_TO_RAD = radians(6)  # a heading or a mounting that is known this well can be used
ROUGH_HEADING_RAD = radians(10)  # one that is known this well will do for a start; a larger step of yaw is a jump
COURSE_LENGTH_MISMATCH = 0.25  # a share: two tracks that differ more in length say nothing of the heading
MANOEUVRE_S = 4.5  # over a longer one, the unknown gyro bias tilts the IMU's part too far
MANOEUVRE_LEAST_MISFIT_M_S = 0.25  # the error of a change of the GPS's velocity
COMPASS_SUSPECT_S = 30.0  # how long after a reset to the GPS a manoeuvre is looked for

# The odometry. Each drift is that of a good odometry of its kind on real flights.
# Near the ground the scale of `vio` is the baseline's, and higher up the IMU's, so it changes fastest at a pad.
VIO = OdometryModel((5e-4, 0.004, 0.001), (0.1, 1.0, 0.5), True, 1.25, 0.01, (0.003, 0.006), drift_at_pad=(0.015, 0.04))
# `vo` drifts for each root depth flown, in tilt, yaw, position (in depths) and scale.
VO = OdometryModel((1e-3, 4e-4, 5e-4, 1e-3), (0.1, 0.3), False, 1.25, 0.01, (0.005, 0.006), imu_scale_limit=0.02)
EXTERNAL = OdometryModel((0.001, 0.02, 0.004), (0.1, 0.3), False, 1.6, 0.2, (0.008, 0.02))
EXTERNAL_DRIFT_PER_ROOT_RAD = 0.003, 0.0, 0.002  # an odometry loses its map in a turn on the spot
VO_NEAR_M = 40.0  # the depth at which the drift of `vo` is doubled
JITTER = Learnt((0.001, 0.003), (0.005, 0.02), (0.03, 0.2))  # of an odometry's attitude (rad) and position (m)
WANTED_SURPRISE = 0.7  # the mean chi-square of a row that the jitter is steered to, a little on the safe side
FIRST_POSE_ERRORS = 0.02, 0.05  # in rad and m: the pose that places the frame has its jitter, and perhaps a delay
ODOMETRY_DELAY_S = 0.03  # of an odometry that is stamped on arrival
VIO_SPEED_ERROR_M_S, VIO_BIAS_ERRORS = 0.01, (0.002, 0.04)  # beyond what it states; the biases in rad/s and m/s^2
YOUNG_ERROR_FACTOR = 2.0  # by which the errors of the first pose of `vio` exceed those that it states
VELOCITY_ERROR_LASTS_S = 2.0  # about as long as a feature is tracked
CAMERA_MOUNT, STATED_MOUNT = (radians(1), 0.02), (radians(3), 0.03)  # in rad and m: as calibrated, and as measured
UNKNOWN_LEVER_M = 0.1  # the size of a small aircraft
MOUNT_MISMATCH_RAD = radians(20)  # a stated mounting that is further from the data is wrong

# The rangefinder.
RANGE_DOWN_COSINE = 0.8  # within 37° of straight down; a flatter beam may meet a wall
RANGE_SPOT_RADIUS_M = 0.5  # beyond this from where the ground was found, the beam is on other ground
RANGE_GROUND_SLOPE = 0.5  # a steep one, as every reading from one place has the same error

# The scale.
KNOWN_SCALE_DEVIATION = 0.03  # a share, of one that the config states or that a pad has measured before a glitch
UNCHECKED_SCALE_ERROR = 0.3  # a share, of one that a restart may have changed or that no pad has checked
BASELINE_ERROR_FADES_M = 5.0  # the distance over which `vio` renews its landmarks
REDRAWN_WITHIN_M = 10.0  # over a longer track the scale may have been another, and the jump would be large
SCALE_ERROR_LASTS_S = 30.0  # about as long as it takes to learn it again
MEASURED_SCALE_WALK = 0.25  # multiplies the variance of an external odometry's walk, once a pad has measured the scale
RAISED_SCALE_WALK = 4.0, 16.0  # multiplies it each time the pose graph has found the scale off, and at most

# The bootstrap and the pose graph.
BOOTSTRAP_WINDOWS_S = 2.0, 3.0, 10.0  # the shortest that shows a scale; one that soon forgets a fault; the whole
BOOTSTRAP_SCALE_KNOWN_TO = 0.12  # a share, from which the filter's linear updates converge
BOOTSTRAP_ACCEL_DENSITY = 0.02  # in m/s^2 per root hertz, for the tilt that the fit does not model
GRAVITY_ERROR_M_S2 = 0.3  # from a tilt of two degrees, or the accelerometer's bias
GRAPH_EVERY_S, GRAPH_KEYFRAMES = 2.0, (20, 6)  # spares the CPU; those in the graph, and those that are compared

# The monitor.
MONITOR_WINDOW_S = 3  # a runaway stands clear of the sensors' noise by then, and the IMU's drift is still small
VOTES = 4, 5  # failed checks out of the last few, so that one bad sample of another sensor restarts nothing
JUMP_LASTS_S = 0.4  # poses that are rejected for longer are a fault, and not outliers
ODOMETRY_SLACK_M = 0.08, 0.012  # what a sound odometry may be off by in a window: metres, and a share of the distance
ODOMETRY_SLACK_RAD = 0.025, 0.03  # the same in radians, and as a share of the rotation
UNSEEN_ACCELERATION_M_S2 = 0.05  # of the dead reckoning, from its tilt and bias
YOUNG_ACCELERATION_M_S2_OVER_S = 0.15, 1.0  # more at a start of `vio`, whose tilt and biases take this long to settle
YOUNG_JERK_M_S3 = 0.1  # and from its first gyro bias, which a short start cannot tell from the camera's errors
HOVER_TILT_RAD = radians(1.2)  # by which the tilt of `vio` drifts with its bias while it does not turn
UNSEEN_JERK_M_S3 = 0.01  # the same from its gyro bias, which tilts it
LEG_SPEED_ERROR_M_S = 0.04  # of a sound GPS or odometry, in the mean over a second
GPS_LASTING_SPEED_SHARE = 0.7  # of a receiver's velocity error, that does not average out in a window
BARO_SLACK_M = 0.4  # what a gust may do to the baro in a window

# Trust.
DECISIVE_MISFIT = 4.0  # the difference of two chi-squares at which the IMU has taken a side: odds of seven to one
ALIKE_SHARE = 0.4  # two velocities are the same, or parallel, if they differ by less than this share
FAILURES_KEPT_S = 60.0  # a failure that comes sooner after the last is a repeated one
MOST_PROOF_S = 12.0  # each repeated failure doubles the proof, from one window of the monitor up to this

# The markers.
CAMERA_ERRORS = *[radians(1)] * 3, 0.02, 0.2  # of its rotation (rad), its delay (s) and a marker's edges (px)
CAMERA_JITTER_RAD = 0.002  # of its attitude from one view to the next, as the frame shakes
PAD_JITTER = 0.01, 0.002  # of a pad's yaw (rad) and position (m), as no print is quite flat
PAD_AGREES_M = 0.05  # views that put a pad this close together show the same pad
PAD_IN_VIEW_S = 0.6  # more than the interval of the slowest search
PAD_AT_REST_S, PAD_REMEMBERED_S = 2.0, 4.0  # a pad that lay still so long stays the target for the last metre
PAD_NEAR_M = 0.6  # within this, the aircraft stands on the pad
PAD_SLACK_M, PAD_SLACK_M_S, PAD_SLACK_SHARE = 0.12, 0.01, 0.03  # unmodelled drift: at most, by time, and by distance
PAD_MOST_PULLED_M = 0.2  # a pad that has drawn the pose further is sliding
PAD_MISFITS_TO_WARN = 20  # views, as blur alone spoils a few
PAD_SCALE_KNOWN_TO = 0.06  # a share, at which a pad's size can be judged
PLAUSIBLE_BESIDE_GPS = 1.08  # a size that is wrong by more would make the GPS fault a sound odometry
SCALE_FIT_PAIRS = 4, 30  # the fewest that can show an outlier, and the most that the CPU allows
PAIR_SPACING = 0.04, 0.08  # in m and as a share of the range, so that each pair adds motion
LEAST_MOTION_PER_PAIR = 3.0  # in variances of the odometry's errors: an axis that moved less shows no scale
MOST_OUTLIER_SHARE = 0.35  # of the pairs; with more, the two tracks have different shapes
SURVEY_ERRORS = radians(1), 0.02  # in rad and m, of a pose that is measured with a tape
SURVEY_SWING_M = 2.0  # from further off, a new compass heading would swing a surveyed pad by too much
TARGET_LEVEL_RAD = radians(35)  # nothing lands on a steeper pad
MARKER_RANGE_IN_SIZES, VIEW_ASIDE_PER_AHEAD = 40.0, 1.5  # how far and how wide a common lens can read a marker

# The map.
MAP_JITTER = 0.002, 0.005  # in rad and m, of a fix beyond what its landmarks show: the camera's mounting and timing
MAP_ERRORS_ALIKE = 4.0  # so many fixes in a row share the error of a keyframe that this flight made

# The output.
TRUSTED_SPEED_ERROR = 1.0, 0.15  # in m/s, plus a share of the speed: with more, an autopilot is better off alone
TRUSTED_AGAIN_SHARE = 0.8  # of that, as the error grows between fixes, and poses would stop before the next one
SMOOTHING_M_S, SMOOTHING_RAD_S = 0.3, radians(3)  # a correction at this rate stays within an autopilot's gates
JUMP_M, JUMP_M_S, JUMP_TILT_RAD = 3.0, 0.5, radians(3)  # a larger correction changes the reset counter
