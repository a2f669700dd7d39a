"""The map tier's constants, each with its reason. A view distance is a share of the scene's depth."""

from math import radians

SIGNIFICANT = 3.0  # deviations, at which a difference is taken to be real
ITERATIONS = 3  # of Gauss-Newton, from a good guess

# Size. A full map takes some 170 MB.
MOST_KEYFRAMES, MOST_LANDMARKS = 4000, 250
MOST_ALIKE = 3  # keyframes of one view, as in several kinds of light
NEW_VIEW, SHARED_VIEW = 0.35, 0.9  # the view distances beyond which a keyframe is due, and little overlap is left
RESTING_VIEW, RESTING_INTERVAL_S = 0.15, 0.9  # a view that has changed less is looked at only this often
USUAL_DEPTH_M = 5.0  # until the odometry knows one

# Landmarks.
LEAST_DISPARITY_PX, STEREO_NOISE_PX = 0.7, 0.2  # in a snapshot's pixels
STEREO_MISMATCH = 2.5  # times the median difference of two patches, beyond which they are not the same
STEP_ROTATION_RAD = 0.001  # the odometry's error from one snapshot to another
RECALIBRATED = 0.001  # radians: a smaller change of the calibration is lost in a feature's noise
NO_DEPTH_PER_M = 0.5  # a deviation of the inverse range that says nothing
WELL_KNOWN_RANGE = 0.1  # a share, for export
SURROUNDS_RAD = 0.04, 0.08  # wide enough that the features themselves hardly show in them

# A match.
FEWEST_VOTES = 5.0  # unrelated keyframes seldom get as many
RIVAL_VOTES = 0.5  # a share of a matched keyframe's: another with fewer shows a part of the view at most
MOST_TRIES = 3  # keyframes for one snapshot: the expected place, and two that may look the same
FEWEST_DISTINCT, FEWEST_INLIERS = 10, 22  # pairs that were found by their looks alone, and all that fit the pose
CONSENSUS_RAD = 0.015  # allows for a range that is 10 % off, seen from a view distance of 0.15
FARTHEST_IN_DEPTHS = 50.0  # a farther landmark might as well be at infinity
CORRELATED_FACTOR = 2.0  # the landmarks share the errors of the lens and of their second view
SHARED_RANGE_ERROR = 0.5  # of each landmark's own deviation
RANGE_ERROR_SHARE = 0.015  # of all a keyframe's ranges together, from the scale
VAGUE_SHARE = 0.08  # of the depth: a pose that is less sure is of no use
LEAST_LIKENESS, SURE_LIKENESS = 0.5, 0.8  # of any match, and of one that no estimate of the pose supports
LARGE_SCENE_M = 1.5  # in a nearer one, the local contrast is that of a carpet's or a tile's pattern, which repeats
TINY_SCENE_M = 0.6  # a nearer one is all such a pattern, and says nothing of where it is
DARK_GREY = 20.0  # added before the logarithm, so that the noise of a dark area does not decide
TILT_MISMATCH_RAD = radians(5)  # twice what two sound tilts differ by

# A closure.
IN_A_ROW = 3  # snapshots that must agree
RUN_LASTS_S = 5.0  # without a match
MOST_RUNS, LONGEST_RUN = 4, 100  # bound the work and the memory over ground that repeats
TIGHT_M, TIGHT_SHARE = (
    0.6,
    0.25,
)  # a twin that is nearer than this, or than this share of the depth, is in the same image
HEADS_KEPT, DRAFTS_KEPT = 40, 20  # cover the 7 s by which a faulty odometry is rolled back
YOUNG_S, YOUNG_DRIFT_SHARE = 10.0, 0.01  # a keyframe tells the odometry nothing before this age, or this drift in view
SLACK_M, SLACK_RAD = 0.15, radians(3)  # of the gate, for what no covariance holds
SLACK_SHARE = 0.005  # more for each metre of the way between two keyframes
GPS_APART_M = 10.0  # two flights' fixes of one place seldom differ by more
REPEATS_KEPT_S = 10.0  # ground that has just been seen to repeat probably still does

# The graph.
LEAST_VARIANCES = 1e-8, 1e-6  # of an edge's yaw and position
GIVEN_RAD, GIVEN_SHARE = (
    radians(0.5),
    0.02,
)  # by which a given keyframe may disagree with the rest; a share of its depth
USUAL_LEVER_M = 10.0  # weighs an error of yaw against one of position
ANCHORS_ALIKE = 20.0  # so many keyframes in a row share one error of the GPS
BETTER_EDGE = 0.5  # a share of the variance, below which another edge is worth having
STRAINED = 4.0  # the chi-square of a new edge at which the graph is solved
SOLVED_EACH_S = 50  # keyframes: a larger graph is solved less often, so that the cost stays level
DISAGREEING = 40.0  # a rise of the whole chi-square that no sound edge causes
MOST_ITERATIONS, CONVERGED_M = 10, 0.002
