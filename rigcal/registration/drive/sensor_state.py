"""A sensor that rides on the reference LiDAR's path: its unknowns, and where they put it at any instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints, cross, dot
from rigcal.geometry.transform import Transform, local_coordinates, retract
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import Key
from rigcal.registration.drive.path import SmoothPath
from rigcal.registration.problem.unknowns import GLASS, LENS, POSE, READOUT, TIME_OFFSET, lens_of, with_glass, with_lens

# A sensor's extrinsics are eight numbers: its pose's step (see ``retract``), its time offset and its readout time.
EXTRINSICS = 8
ROTATION_STEP, TRANSLATION_STEP, TIME_STEP, READOUT_STEP = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 8)


@dataclass(frozen=True, eq=False)
class SensorState:
    """``pose`` is lidar_from_sensor. A further LiDAR has no ``camera``."""

    name: str
    pose: Transform
    time_offset: float = 0
    readout: float = 0
    camera: Camera | None = None
    # The amounts of the glass's modes, which are in ``camera`` already. None where the glass is no unknown.
    glass: Floats | None = None

    @property
    def optics(self) -> Camera:
        assert self.camera is not None
        return self.camera

    @property
    def lens_key(self) -> Key:
        return LENS, self.name

    @property
    def glass_key(self) -> Key:
        return GLASS, self.name

    def at(self, state: State) -> SensorState:
        """With the values of a solver's state. A lens that is not among its unknowns stays."""
        camera, lens = self.camera, state.vectors.get(self.lens_key)
        if camera is not None and lens is not None and not np.array_equal(lens, lens_of(camera).parameters):
            camera = with_lens(camera, lens)
        glass = state.vectors.get(self.glass_key, self.glass)
        if camera is not None and glass is not None and glass is not self.glass and glass.any():
            camera = with_glass(camera, glass)
        time_offset, readout = (float(state.vectors[kind, self.name][0]) for kind in (TIME_OFFSET, READOUT))
        return SensorState(self.name, state.poses[POSE, self.name], time_offset, readout, camera, glass)

    def as_state(self, corrections: Floats, with_lens: bool = False) -> State:
        """``corrections`` are the 4x4 ones of the odometry."""
        vectors = {
            (TIME_OFFSET, self.name): np.array([self.time_offset], float),
            (READOUT, self.name): np.array([self.readout], float),
        }
        if with_lens and self.camera is not None:
            vectors[self.lens_key] = lens_of(self.camera).parameters
        if self.glass is not None:
            vectors[self.glass_key] = self.glass
        return State({(POSE, self.name): self.pose}, vectors, corrections)

    def step_to(self, other: SensorState) -> Floats:
        clock = other.time_offset - self.time_offset, other.readout - self.readout
        return np.concatenate([local_coordinates(self.pose, other.pose), clock])

    def retracted(self, step: Floats) -> SensorState:
        time_offset, readout = np.add((self.time_offset, self.readout), step[6:])
        return replace(self, pose=retract(self.pose, step[:6]), time_offset=time_offset, readout=readout)

    def by_key(self, jacobian: Floats) -> dict[Key, Floats]:
        """An (N, 8) Jacobian by the extrinsics, as the solver takes it."""
        parts = {POSE: slice(0, 6), TIME_OFFSET: TIME_STEP, READOUT: READOUT_STEP}
        return {(kind, self.name): jacobian[:, None, part] for kind, part in parts.items()}


class Instants:
    """Stamps of one sensor, each on the path of its own submap."""

    def __init__(self, paths: Sequence[SmoothPath], stamps: Sequence[float] | Floats) -> None:
        self.stamps = np.array(stamps, dtype=float)
        self.on_path = {path: np.flatnonzero([other is path for other in paths]) for path in dict.fromkeys(paths)}

    def posed(self, sensor: SensorState) -> SensorPoses:
        count = len(self.stamps)
        rotations, (positions, rates, velocities) = np.zeros((count, 3, 3)), np.zeros((3, count, 3))
        for path, members in self.on_path.items():
            motion = path.motion(self.stamps[members] + sensor.time_offset)
            rotations[members], positions[members], rates[members], velocities[members] = motion
        arms = rotations @ sensor.pose.translation
        velocities = velocities + cross(rates, arms)
        return SensorPoses(sensor, rotations @ sensor.pose.rotation, positions + arms, rates, velocities)


@dataclass(frozen=True, eq=False)
class SensorPoses:
    """world_from_sensor at some instants, and its rate of turn and velocity along the world's axes.

    In each method, ``frames`` names each measurement's instant, and ``rows`` its image row, from -1/2 to 1/2.
    """

    sensor: SensorState
    rotations: Floats
    positions: Floats
    rates: Floats
    velocities: Floats

    @property
    def world_from_lidar(self) -> Floats:
        return self.rotations @ self.sensor.pose.rotation.T

    @property
    def lever_arms(self) -> Floats:
        """From the LiDAR to the sensor."""
        return self.world_from_lidar @ self.sensor.pose.translation

    def corrected(self, corrections: Floats) -> SensorPoses:
        """Each 4x4 correction turns the LiDAR about its origin and shifts it, along the world's axes."""
        arms = self.lever_arms
        swings = np.einsum("nij,nj->ni", corrections[:, :3, :3], arms) - arms
        positions = self.positions + swings + corrections[:, :3, 3]
        return replace(self, rotations=corrections[:, :3, :3] @ self.rotations, positions=positions)

    def origins(self, frames: Ints, rows: Floats) -> Floats:
        origins = self.positions.take(frames, axis=0)
        return origins + self._delays(rows) * self.velocities.take(frames, axis=0) if self.sensor.readout else origins

    def to_world(self, vectors: Floats, frames: Ints, rows: Floats) -> Floats:
        turned = np.einsum("nij,nj->ni", self.rotations.take(frames, axis=0), vectors)
        return self._turned_on(turned, frames, rows)

    def to_sensor(self, vectors: Floats, frames: Ints, rows: Floats) -> Floats:
        return np.einsum("nji,nj->ni", self.rotations.take(frames, axis=0), self._turned_on(vectors, frames, -rows))

    def jacobian(self, by_rotation: Floats, by_position: Floats, frames: Ints, rows: Floats) -> Floats:
        """From (N, 3) gradients by the sensor's rotation and position in the world, to (N, 8) by its extrinsics."""
        world_from_lidar = self.world_from_lidar.take(frames, axis=0)
        by_time = dot(by_rotation, self.rates.take(frames, axis=0))
        by_time += dot(by_position, self.velocities.take(frames, axis=0))
        by_pose = [np.einsum("ni,nij->nj", gradient, world_from_lidar) for gradient in (by_rotation, by_position)]
        return np.column_stack([*by_pose, by_time, by_time * rows])

    def _delays(self, rows: Floats) -> Floats:
        return self.sensor.readout * rows[:, None]

    def _turned_on(self, vectors: Floats, frames: Ints, rows: Floats) -> Floats:
        if not self.sensor.readout:
            return vectors
        return vectors + self._delays(rows) * cross(self.rates.take(frames, axis=0), vectors)


def correction_steps(corrections: Floats) -> Floats:
    """(N, 6): the rotation vector and the translation of each 4x4 correction."""
    return np.hstack([Rotation.from_matrix(corrections[:, :3, :3]).as_rotvec(), corrections[:, :3, 3]])
