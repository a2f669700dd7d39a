"""How well `vio` knows its own scale, for vision and navigation."""

_STEREO_DEVIATION = 0.015  # the error of a calibrated baseline
_INERTIAL_DEVIATION = 0.05  # the accelerometer shows the scale only in manoeuvres, and its bias looks much the same


def vio_scale_deviation(rests_on_stereo: bool, is_young: bool = False) -> float:
    """As a share. With one camera, or a scene too far for the pair, the scale is the IMU's.

    In its first seconds `vio` is still correcting its scale, and is twice as far off.
    """
    return (_STEREO_DEVIATION if rests_on_stereo else _INERTIAL_DEVIATION) * (2 if is_young else 1)
