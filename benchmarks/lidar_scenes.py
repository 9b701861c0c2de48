"""Simulated scenes with no target, and their truth: for LiDAR to LiDAR, the ground, and each beam's errors."""

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.geometry.transform import Transform, retract
from rigcal.models.scan import Scan
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.rooms import garage
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import placed
from rigcal.simulation.streets import street

# The guess supplied with the lidar-to-lidar recording, and the result in its SOURCE.md, as rpy_deg and translation.
SIDE_LIDARS = {
    "left": (((0, 0, 90), (-0.0676, 0.6258, -0.3515)), ((-4.2, 45.2, 92.0), (-0.006, 0.581, -0.394))),
    "right": (((0, 0, -90), (-0.0001, -0.4633, -0.4660)), ((-0.56, 45.84, -86.3), (-0.036, -0.566, -0.425))),
}


def side_lidar_poses(side: str) -> list[Transform]:
    return [Transform.from_rpy(np.radians(rpy_deg), place) for rpy_deg, place in SIDE_LIDARS[side]]


def place(seed: int) -> Scene:
    """A garage or a street, in turn."""
    return (garage, street)[seed % 2](np.random.default_rng(seed))


def lidar_pair(seed: int, worlds: list[Scene]) -> tuple[list[tuple[Floats, Floats]], Transform, Transform]:
    """The scenes of a roof LiDAR and a tilted side one, the true roof_from_side, and a guess 45 degrees off."""
    rng = np.random.default_rng([seed, 1])
    roof = spinning_lidar(32, noise=0.02, range_offset=rng.normal(0, 0.012), steps=900)
    side = spinning_lidar(16, noise=0.02, range_offset=rng.normal(0, 0.012), steps=900)
    world_from_roof = placed(0, 0, 1.9, rng.uniform(-0.1, 0.1))
    tilt = (rng.uniform(-0.2, 0.2), rng.uniform(0, 0.7), rng.uniform(-np.pi, np.pi))
    truth = Transform.from_rpy(tilt, rng.uniform((-1, -0.8, -0.9), (1.5, 0.8, -0.2)))
    scenes = [
        (roof.scan(world, world_from_roof, rng).points, side.scan(world, world_from_roof @ truth, rng).points)
        for world in worlds
    ]
    error = np.append(np.radians(45) * unit(rng.normal(size=3)), 0.3 * unit(rng.normal(size=3)))
    return scenes, truth, retract(truth, error)


def mounted_lidar(seed: int, roll: float, pitch: float, beams: int = 32) -> tuple[list[Floats], Transform]:
    """Two clouds of a parked vehicle's LiDAR, and its true pose over the ground."""
    rng = np.random.default_rng([seed, 2])
    lidar, world = spinning_lidar(beams, noise=0.02, steps=900), place(seed)
    ground_from_lidar = Transform.from_rpy((roll, pitch, rng.uniform(-3, 3)), (0.5, 0.2, rng.uniform(0.6, 2.2)))
    return [lidar.scan(world, ground_from_lidar, rng).points for _ in range(2)], ground_from_lidar


def uneven_beams(seed: int, scale: float | Floats = 1, beams: int = 16, tilt: float = 0.3) -> tuple[list[Scan], Floats]:
    """Six scans in a garage, and each beam's true errors: 0.1 degrees and 1 cm, times ``scale``."""
    rng = np.random.default_rng([seed, 3])
    errors = scale * rng.normal(size=(beams, 3)) * [np.radians(0.1), np.radians(0.1), 0.01]
    errors -= errors.mean(axis=0)
    lidar, world = spinning_lidar(beams, beam_errors=errors, range_offset=0.012, steps=900), garage(rng)
    poses = [
        Transform.from_rpy(rng.uniform(-1, 1, 3) * (tilt, tilt, 3), (*rng.uniform(-2, 2, 2), 1.7)) for _ in range(6)
    ]
    return [lidar.scan(world, pose, rng) for pose in poses], errors
