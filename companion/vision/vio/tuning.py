"""The tuning of the running `vio` filter. That of its initialisation is in `initialiser.py` and `adjustment.py`."""

# The state.
CLONE_SLOTS = 12  # the sliding window, which with the keyframe rule below spans one to three seconds
MAX_LANDMARKS = 24  # each adds three states, and the cost of an update grows with the square of their number
RECENTRE_BEYOND_M = 100.0  # the invariant covariance grows with the distance from the origin, and would lose precision

# Online calibration. Its priors are in `priors.py`.
TIME_OFFSET_WALK_S_PER_ROOT_S = 2e-5  # two clocks that are mapped onto each other wander
CALIBRATION_EVERY_S = 1.0  # at which the estimates are noted
CALIBRATION_PROVEN_AFTER_S = 5.0  # a fault takes time to show, so a restart keeps only estimates at least this old
STEREO_SCALE_DISPARITY_PX = 6.0  # below this, the scale owes more to the IMU than to the baseline

# A clone stays in the window if the view has moved this far, so that the window spans a baseline in slow flight too.
KEYFRAME_SHIFT_PX = 11.0
KEYFRAME_AFTER_S = 0.25  # or after this long, so that tracks still reach the window's end in a hover

# The MSCKF update.
MAX_TRACKS_PER_UPDATE = 40  # bounds the cost of a step
MIN_TRACK_VIEWS = 3  # two views leave a single row after the null-space projection
MIN_DEPTH_M = 0.05  # a point triangulated nearer than this is a false match
# A depth must be known to this share, or the point known to be far. Otherwise the linearisation would not hold.
USABLE_DEPTH_SHARE, USABLE_INVERSE_DEPTH_PER_M = 0.3, 0.03
LANDMARK_DEPTH_SHARE, LANDMARK_INVERSE_DEPTH_PER_M = 0.15, 0.015  # stricter, as a landmark's error stays in the state

# Outliers.
GATE_FALSE_ALARM_SHARE = 0.05  # the usual 95 % chi-square gate
ADAPT_FROM_FAILURES = 2  # one failure in twenty is chance, so only the second in a row gets the adaptive update
DROP_AT_FAILURES = 3  # a landmark that fails this often in a row has left its corner
# The weight of the nominal noise in the adaptive update. The paper uses the track's length, which leaves the outliers
# of a long track nearly at full weight. This is the least for which the prior of a stereo residual is proper.
ADAPTIVE_PRIOR_OBSERVATIONS = 4.0
ADAPTIVE_ITERATIONS = 3  # few are needed, as the iteration starts from the prior residual

# A KLT track's error is white noise on top of a random walk. The white part is estimated from the residuals.
TRACK_NOISE_RANGE_PX = (0.6, 1.5)  # the floor allows for errors that are correlated from step to step
FIRST_TRACK_NOISE_PX = 0.7  # near the floor, where a sharp camera ends up
WANTED_MEDIAN_CHI_SQUARE = 0.4  # per degree of freedom: half a true chi-square's, as real tracks have heavier tails
TRACK_NOISE_GAIN = 0.05  # per step, which gives a time constant of about a second
MIN_LANDMARKS_TO_LEARN = 10  # fewer residuals say too little about the noise of the tracks or of the IMU
# A track drifts off its corner as the view changes, so with the image's motion. Half of this suits a sound rig a little
# better, but doubles the error with a wrong baseline.
TRACK_WALK_PX_PER_ROOT_PX = 0.16
MAX_WALK_SHIFT_PX = 10.0  # per step: faster motion is mostly rotation, which changes a patch little

# The scale's second-order correction is a Taylor term. It holds only while the scale is well known and the update
# small, so beyond these limits it grows no further. The threshold for applying it only saves time.
MIN_LANDMARKS_FOR_SCALE = 3
SECOND_ORDER_MAX_SCALE_DEVIATION = 0.07  # as a share
SECOND_ORDER_MAX_CHI_SQUARE = 3.0
NEGLIGIBLE_SCALE_SHARE = 1e-6

# The zero-velocity update (ZUPT).
STILL_PX = 0.7  # above the jitter of tracks at rest
STILL_AFTER_S = 0.25  # longer than the pause at the turning point of a sway
STILL_PERCENTILE = 70  # not all features, as someone may walk past, but over half, as far ones stand still in flight
MIN_STILL_FEATURES = 10  # fewer could all be far away
ZUPT_SPEED_NOISE_M_S = 0.01  # an aircraft on its legs still shakes
ZUPT_DEPTH_GUESS_M = 5.0  # stands in for the scene's depth until there are landmarks

# The barometric height update.
BARO_INTERVAL_S = 1.0  # the baro's error changes slowly, so more updates would add no information
BARO_DEVIATION_M = 2.0  # allows for the weather and for the airflow over the sensor
BARO_GATE_CHI_SQUARE = 16.0  # beyond four deviations the pressure has stepped, and the offset is taken anew

# The range update.
RANGE_INTERVAL_S = 0.19  # the next update sees mostly the same features in the same clones
RANGE_MAX_DEVIATION = 0.05  # as a share: with less parallax, the clones' noise would bias the triangulated depths
RANGE_TIMEOUT_S = 0.5  # of rejections, after which one camera's scale is reset
RANGE_MAX_RESET_SHARE = 0.12  # as far off as a proven scale may be
RANGE_LASTS_S = 5.0  # for this long after an update, the scale is still the rangefinder's

# A step bears the IMU out if so many features pass the gate, and so many more for each that fails.
BORNE_OUT_INLIERS, BORNE_OUT_PER_OUTLIER = 10, 2

# The proof of a start.
PROOF_S = {"static": 0.01, "stereo": 0.09, "monocular": 0.3}  # a pair shows the velocity in three frames
PROOF_AFTER_FAILURES_S, MAX_PROOF_S = 1.0, 8.0  # after two failures in a row; it doubles with each further one
PROOF_FEATURES, PROOF_INLIER_SHARE = 12, 0.6
# The scale must be known to the first share, and after some seconds to the second: one that was slow to show will also
# be slow to improve, so its error would last.
PROVEN_SCALE_S_DEVIATION = (1.0, 3.0), (0.12, 0.07)
# The filter takes the accelerometer's noise for motion that shows the scale. It gains about this much false information
# from that, in inverse variance, whatever the level of the noise.
FALSE_SCALE_INFORMATION_PER_S = 15.0
# With a shaken IMU, one camera's scale comes out too large by up to this many of its deviations. It is then proven only
# by a strong manoeuvre, a seed or a rangefinder.
SHAKEN_SCALE_FACTOR = 3.0
SEED_AFTER_SCALE_WAIT_S = 2.0  # after this long without a scale, a seed that has one is better
MAX_SCALE_WAIT_S = 20.0  # by then, most of the information is false

# Health: when a pose is withheld, and when the filter restarts.
MAX_FRAME_GAP_S = 3.0  # after longer, the IMU alone has drifted too far for the tracks to pass the gate
MAX_TIME_OFFSET_ERROR_S = 0.25  # this and the two biases are beyond any working sensor, so the filter has diverged
MAX_GYRO_BIAS_RAD_S = 0.3
MAX_ACCEL_BIAS_M_S2 = 1.2
MIN_TRACKED_FEATURES = 8  # with fewer, the tracker's RANSAC does not run
MIN_INLIERS = 4  # fewer can pass the gate by chance
MIN_INLIER_SHARE = 0.4  # far below the gate's 95 %, so that a scene which partly moves is borne
CLEAR_OUTLIER_SHARE = 0.15  # with fewer, an obstruction has left the view
INLIER_MEMORY_S = 0.3  # the counts fade over a few steps, as the MSCKF update uses tracks in bursts
MAX_DISAGREEMENT_S = 1.0  # a filter that rejects its measurements for this long will not recover
MAX_UNSUPPORTED_S = 2.0  # one camera has no depths just after take-off, and must be allowed to gain a baseline
RESTART_UNSUPPORTED_AFTER_S = 3.0  # as for a gap in the frames
# A velocity that is less certain than this, plus this share of the speed, is of no use for holding a position.
MAX_SPEED_DEVIATION_M_S, MAX_SPEED_DEVIATION_SHARE = 0.5, 0.15
RESTART_SPEED_DEVIATION_FACTOR = 3  # leaves room to recover, as a restart in the air has its own risk
