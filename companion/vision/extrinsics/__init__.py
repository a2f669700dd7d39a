"""The camera's rotation on the IMU and its time offset: estimated on the bench, and checked in flight."""

from drivers.samples import OdometryLost, OdometryResult

WRONG_ROTATION = "camera rotation is wrong"


def says_rotation_is_wrong(result: OdometryResult) -> bool:
    return isinstance(result, OdometryLost) and result.reason == WRONG_ROTATION
