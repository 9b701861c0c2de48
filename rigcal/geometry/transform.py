"""The rigid transform, and the calculus of small changes to it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.errors import InputError

# Published matrices are often rounded to four decimals.
_ROTATION_TOLERANCE = 2e-3
_ROUNDING = 1e-13
_LAST_ROW = [0, 0, 0, 1]
_IDENTITY = np.eye(3)


class Transform:
    """A rotation and a translation in metres. Name it ``a_from_b``: it takes points in b to points in a."""

    __slots__ = ("_matrix",)

    def __init__(self, matrix: ArrayLike | None = None) -> None:
        """Take a 4x4 or 3x4 matrix, or nothing for the identity. Rounding in the rotation is repaired."""
        given = np.eye(4) if matrix is None else np.array(matrix, dtype=float)
        if given.shape not in ((4, 4), (3, 4)) or not np.isfinite(given).all():
            raise InputError("A transform needs a 4x4 or 3x4 matrix of finite numbers.")
        if len(given) == 4 and given[3].tolist() != _LAST_ROW and not np.allclose(given[3], _LAST_ROW):
            raise InputError("A transform's last row must be 0 0 0 1. Check that the matrix is not transposed.")
        rotation = given[:3, :3]
        error = _skewness(rotation)
        if not error <= _ROTATION_TOLERANCE or np.linalg.det(rotation) < 0:
            raise InputError("A transform's upper left 3x3 block must be a rotation, with no scale or mirror.")
        self._matrix: Floats = np.eye(4)
        self._matrix[:3] = given[:3]
        if error > _ROUNDING:
            self._matrix[:3, :3] = nearest_rotation(rotation)

    @classmethod
    def _unchecked(cls, matrix: Floats) -> Transform:
        """For what is made of transforms, and so is one. The checks take far longer than the arithmetic."""
        transform = cls.__new__(cls)
        transform._matrix = matrix
        return transform

    @classmethod
    def from_parts(cls, rotation: ArrayLike, translation: ArrayLike = (0, 0, 0)) -> Transform:
        return cls(np.column_stack([np.asarray(rotation, dtype=float), np.asarray(translation, dtype=float).ravel()]))

    @classmethod
    def from_rotation_vector(cls, vector: ArrayLike, translation: ArrayLike = (0, 0, 0)) -> Transform:
        return cls.from_parts(Rotation.from_rotvec(np.array(vector, dtype=float).ravel()).as_matrix(), translation)

    @classmethod
    def from_rpy(cls, rpy: ArrayLike, translation: ArrayLike = (0, 0, 0)) -> Transform:
        """Roll, pitch and yaw in radians, composed as Rz Ry Rx, as in URDF."""
        return cls.from_parts(Rotation.from_euler("xyz", np.array(rpy, dtype=float)).as_matrix(), translation)

    @classmethod
    def from_quaternion_xyzw(cls, quaternion: ArrayLike, translation: ArrayLike = (0, 0, 0)) -> Transform:
        values = np.array(quaternion, dtype=float)
        if values.shape != (4,) or not abs(np.linalg.norm(values) - 1) < 0.02:
            raise InputError(f"A quaternion needs four numbers of length 1, not {values.tolist()}.")
        return cls.from_parts(Rotation.from_quat(values).as_matrix(), translation)

    @property
    def matrix(self) -> Floats:
        return self._matrix.copy()

    @property
    def rotation(self) -> Floats:
        return self._matrix[:3, :3].copy()

    @property
    def translation(self) -> Floats:
        return self._matrix[:3, 3].copy()

    @property
    def rotation_vector(self) -> Floats:
        return Rotation.from_matrix(self.rotation).as_rotvec()

    @property
    def quaternion_xyzw(self) -> Floats:
        return Rotation.from_matrix(self.rotation).as_quat(canonical=True)

    @property
    def rpy(self) -> Floats:
        """Roll, pitch and yaw that give this rotation back to rounding, also at and near gimbal lock."""
        r = self._matrix
        level = np.hypot(r[0, 0], r[1, 0])
        yaw = np.arctan2(r[1, 0], r[0, 0]) if level > 1e-12 else 0.0
        # Roll is read after yaw is undone, so it makes up for whatever yaw got wrong near the lock.
        cos, sin = np.cos(yaw), np.sin(yaw)
        roll = np.arctan2(sin * r[0, 2] - cos * r[1, 2], cos * r[1, 1] - sin * r[0, 1])
        return np.array([roll, np.arctan2(-r[2, 0], level), yaw]) + 0.0

    def inverse(self) -> Transform:
        matrix = self._matrix.copy()
        matrix[:3, :3] = self._matrix[:3, :3].T
        matrix[:3, 3] = -matrix[:3, :3] @ self._matrix[:3, 3]
        return Transform._unchecked(matrix)

    def apply(self, points: ArrayLike) -> Floats:
        """Move (N, 3) points, or one point."""
        return np.asarray(points) @ self._matrix[:3, :3].T + self._matrix[:3, 3]

    def difference(self, other: Transform) -> tuple[float, float]:
        """The angle in radians and the distance in metres between two estimates of one transform."""
        step = local_coordinates(self, other)
        return float(np.linalg.norm(step[:3])), float(np.linalg.norm(step[3:]))

    def __matmul__(self, other: Transform) -> Transform:
        if not isinstance(other, Transform):
            return NotImplemented
        product = self._matrix @ other._matrix
        # Rounding would grow along a chain of products, such as an odometry's, unless it is repaired.
        return Transform._unchecked(product) if _skewness(product[:3, :3]) <= _ROUNDING else Transform(product)

    def __repr__(self) -> str:
        rpy_deg = np.degrees(self.rpy).round(4).tolist()
        return f"Transform(translation={self.translation.round(5).tolist()}, rpy_deg={rpy_deg})"


def _skewness(rotation: Floats) -> float:
    """How far a 3x3 matrix is from orthonormal."""
    return float(np.abs(rotation @ rotation.T - _IDENTITY).max())


def nearest_rotation(matrix: Floats) -> Floats:
    """The closest rotation to a 3x3 matrix, or to each of a stack."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def skew(vectors: Floats) -> Floats:
    """``skew(a) @ b`` is the cross product of a and b, for one vector or a stack."""
    matrices = np.zeros((*vectors.shape, 3))
    matrices[..., 2, 1], matrices[..., 0, 2], matrices[..., 1, 0] = np.moveaxis(vectors, -1, 0)
    return matrices - np.swapaxes(matrices, -1, -2)


def retract(a_from_b: Transform, step: Floats) -> Transform:
    """Rotate b about its own origin by ``step[:3]``, and translate it by ``step[3:]``, both along a's axes.

    R' = exp(step[:3]) R and t' = t + step[3:]. Every covariance and Jacobian of a transform is over such a step.
    """
    rotation = Rotation.from_rotvec(np.array(step[:3])).as_matrix()
    return Transform.from_parts(rotation @ a_from_b.rotation, a_from_b.translation + step[3:])


def local_coordinates(start: Transform, end: Transform) -> Floats:
    """The step for which ``retract(start, step)`` is ``end``."""
    rotation = Rotation.from_matrix(end.rotation @ start.rotation.T).as_rotvec()
    return np.concatenate([rotation, end.translation - start.translation])


def pose_jacobian(d_points: Floats, arms: Floats, inverse_ranges: Floats | None = None) -> Floats:
    """From an (N, D, 3) Jacobian by points to the (N, D, 6) one by a step whose centre is ``arms`` away from them.

    With ``inverse_ranges`` the points are directions, which a translation moves only so much.
    """
    dx, dy, dz = d_points.transpose(2, 1, 0)
    x, y, z = arms.T
    by_translation = (dx, dy, dz) if inverse_ranges is None else (d * inverse_ranges for d in (dx, dy, dz))
    return np.array([y * dz - z * dy, z * dx - x * dz, x * dy - y * dx, *by_translation]).transpose(2, 1, 0)


def lever_arm_jacobian(arm: Floats) -> Floats:
    """The 6x6 matrix from a frame's step to that of a frame fixed to it, ``arm`` away."""
    matrix = np.eye(6)
    matrix[3:, :3] = -skew(arm)
    return matrix


def rotation_adjoint(rotation: Floats) -> Floats:
    """The 6x6 matrix that gives a step along other axes."""
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = matrix[3:, 3:] = rotation
    return matrix


def worst_sigmas(covariance: Floats) -> tuple[float, float]:
    """The standard deviation along the weakest axis: of the rotation in radians, and the translation in metres."""
    rotation, translation = (np.linalg.eigvalsh(covariance[part, part])[-1] for part in (slice(0, 3), slice(3, 6)))
    return float(np.sqrt(max(rotation, 0))), float(np.sqrt(max(translation, 0)))


def kabsch(points_in_a: Floats, points_in_b: Floats) -> Transform:
    """The least-squares a_from_b of matched points (Kabsch, Acta Crystallographica A32, 1976)."""
    centre_a, centre_b = points_in_a.mean(axis=0), points_in_b.mean(axis=0)
    rotation = nearest_rotation((points_in_a - centre_a).T @ (points_in_b - centre_b))
    return Transform.from_parts(rotation, centre_a - rotation @ centre_b)


# A camera's body axes are x forward, y left, z up; its optical axes are x right, y down, z forward.
BODY_FROM_OPTICAL = Transform.from_parts([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
