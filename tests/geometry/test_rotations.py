import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from companion.geometry import rotations

VECTORS = np.vstack([Rotation.random(50, 1).as_rotvec(), np.zeros(3), [1e-9, 0, 0], [0, np.pi - 1e-7, 0]])


def test_conversions_agree_with_scipy():
    reference = Rotation.from_rotvec(VECTORS)
    quaternions = reference.as_quat(canonical=True)[:, [3, 0, 1, 2]]
    np.testing.assert_allclose(rotations.exp_so3(VECTORS), reference.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(rotations.log_so3(reference.as_matrix()), VECTORS, atol=1e-12)
    np.testing.assert_allclose(rotations.quaternion_from_matrix(reference.as_matrix()), quaternions, atol=1e-12)
    np.testing.assert_allclose(rotations.matrix_from_quaternion(2 * quaternions), reference.as_matrix(), atol=1e-12)


def test_one_rotation_converts_as_a_stack_does():
    matrices = rotations.exp_so3(VECTORS)
    for matrix, quaternion in zip(matrices, rotations.quaternion_from_matrix(matrices), strict=True):
        np.testing.assert_allclose(rotations.quaternion_from_matrix(matrix), quaternion, atol=1e-12)
        np.testing.assert_allclose(rotations.matrix_of(rotations.quaternion_of(matrix)), matrix, atol=1e-12)


def test_left_jacobian_gives_the_translation_of_the_matrix_exponential():
    for vector in VECTORS:
        twist = np.zeros((4, 4))
        twist[:3, :3], twist[:3, 3] = rotations.skew(vector), [1, -2, 3]
        np.testing.assert_allclose(rotations.left_jacobian(vector) @ [1, -2, 3], expm(twist)[:3, 3], atol=1e-8)


@pytest.mark.parametrize("angles", [(0.1, -0.7, 2.5), (-3.0, 1.2, -0.4), (0, np.pi / 2, 1.0), (0, -np.pi / 2, -2.0)])
def test_euler_angles_are_yaw_pitch_roll(angles):
    matrix = Rotation.from_euler("ZYX", angles[::-1]).as_matrix()
    np.testing.assert_allclose(rotations.matrix_from_euler(*angles), matrix, atol=1e-12)
    np.testing.assert_allclose(rotations.euler_from_matrix(matrix), angles, atol=1e-7)


def test_yaw_and_levelling_hold_at_any_attitude():
    for attitude in [*rotations.exp_so3(VECTORS), rotations.matrix_from_euler(0, np.pi / 2, 0)]:
        assert rotations.yaw_between(rotations.about_z(2.0) @ attitude, attitude) == pytest.approx(2.0)
        np.testing.assert_allclose(rotations.level_from_down(attitude[2]) @ attitude[2], [0, 0, 1], atol=1e-12)
