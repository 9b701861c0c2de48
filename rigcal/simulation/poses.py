"""Where to hold the board so that chosen sensors see all of it."""

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats, unit
from rigcal.geometry.transform import Transform
from rigcal.simulation.boards import SimulatedBoard
from rigcal.simulation.rigs import SimulatedRig, Station
from rigcal.simulation.scene import Scene

_MAX_TILT = np.radians(40)
_MAX_ROLL = np.radians(50)
_MAX_OBLIQUITY = np.radians(60)
_GROUND_CLEARANCE = 0.15
_ROOM_BEHIND = 0.4
_BATCH = 100


def board_pose(
    rig: SimulatedRig, station: Station, board: SimulatedBoard, scene: Scene, rng: np.random.Generator
) -> Transform:
    """A random world_from_board, in full and unobstructed view of the station's sensors."""
    for _ in range(100):
        rotations, centres = _candidates(rig, station, rng)
        corners = centres[:, None] + board.outline @ rotations.transpose(0, 2, 1)
        fits = corners[..., 2].min(axis=1) > _GROUND_CLEARANCE
        for name in station.sensors:
            fits &= _in_view(rig, name, corners, rotations[..., 2])
        for index in np.flatnonzero(fits):
            pose = Transform.from_parts(rotations[index], centres[index])
            if _unobstructed(rig, station, pose.apply(np.vstack([board.outline, board.points])), scene):
                return pose
    raise ValueError(f"No pose shows the whole board to {', '.join(station.sensors)} at {station.distances} m.")


def _candidates(rig: SimulatedRig, station: Station, rng: np.random.Generator) -> tuple[Floats, Floats]:
    lens, mount = rig.cameras[station.sensors[0]].lens, rig.mounts[station.sensors[0]]
    away = lens.rays(rng.random((_BATCH, 2)) * lens.image_size) @ mount.rotation.T
    right = unit(np.cross(away, (0, 0, 1)))
    facing = np.stack([right, np.cross(away, right), away], axis=-1)
    tilt, axis = _MAX_TILT * np.sqrt(rng.random(_BATCH)), rng.uniform(0, 2 * np.pi, _BATCH)
    lean = Rotation.from_rotvec(np.column_stack([tilt * np.cos(axis), tilt * np.sin(axis), np.zeros(_BATCH)]))
    roll = Rotation.from_rotvec(np.outer(rng.uniform(-_MAX_ROLL, _MAX_ROLL, _BATCH), (0, 0, 1)))
    centres = mount.translation + away * rng.uniform(*station.distances, (_BATCH, 1))
    return facing @ lean.as_matrix() @ roll.as_matrix(), centres


def _in_view(rig: SimulatedRig, name: str, corners: Floats, normals: Floats) -> Bools:
    sensor = rig.cameras[name] if name in rig.cameras else rig.lidars[name]
    lines = corners - rig.mounts[name].translation
    inside = sensor.covers(lines.reshape(-1, 3) @ rig.mounts[name].rotation).reshape(-1, 4).all(axis=1)
    return inside & ((unit(lines.mean(axis=1)) * normals).sum(axis=1) > np.cos(_MAX_OBLIQUITY))


def _unobstructed(rig: SimulatedRig, station: Station, points: Floats, scene: Scene) -> bool:
    return all(
        scene.in_sight(rig.mounts[name].translation, points, tolerance=-_ROOM_BEHIND).all() for name in station.sensors
    )
