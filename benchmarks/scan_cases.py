"""Simulated scans of a board under each condition that the search must bear, and errors against their truth."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, unit
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.scan import Scan
from rigcal.simulation.lidars import SimulatedLidar, SolidStateLidar, spinning_lidar
from rigcal.simulation.rooms import garage, holder
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Ball, Box, Cylinder, Ground, Rectangle, Shape, placed
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInScan

GREY = (0.5, 0.5, 0.5)
ONE_HOLE = ((0.0, 0.0, 0.165),)
FOUR_HOLES = tuple((x, y, 0.12) for x in (-0.25, 0.25) for y in (-0.2, 0.2))


@dataclass(frozen=True)
class Condition:
    """``size_told`` is the given size over the true one, or None. ``clutter`` names what stands at the board."""

    lidar: SimulatedLidar = field(default_factory=spinning_lidar)
    size: tuple[float, float] = (0.9, 0.65)
    size_told: float | None = 1
    holes: tuple[tuple[float, float, float], ...] = ()
    distances: tuple[float, float] = (2.0, 4.5)
    most_roll: float = 0.9
    elevation_deg: float = 0
    clutter: str = "holder"
    outdoors: bool = False
    sweeps: int = 1
    dual: bool = False
    mixed: bool = False
    turned: bool = False


CONDITIONS = {
    "16 beams": Condition(),
    "32 beams": Condition(spinning_lidar(32)),
    "64 beams": Condition(spinning_lidar(64, has_rings=False)),
    "128 beams": Condition(spinning_lidar(128)),
    "solid state": Condition(SolidStateLidar()),
    "turned frame": Condition(spinning_lidar(has_rings=False), turned=True),
    "turned frame, 64 beams": Condition(spinning_lidar(64, has_rings=False, steps=512), turned=True),
    "stacked": Condition(sweeps=4),
    "dual return": Condition(dual=True),
    "mixed pixels": Condition(mixed=True),
    "3 cm noise": Condition(spinning_lidar(noise=0.03)),
    "no noise": Condition(spinning_lidar(noise=0)),
    "size not given": Condition(size_told=None),
    "size 6% off": Condition(size_told=1.06),
    "upright": Condition(most_roll=0.02, size_told=None),
    "far": Condition(distances=(5, 7.5)),
    "near": Condition(distances=(1.0, 1.8)),
    "small": Condition(spinning_lidar(32), size=(0.42, 0.3), distances=(1.2, 2.5)),
    "partly out of view": Condition(elevation_deg=12),
    "hands and body": Condition(clutter="hands"),
    "flush stand": Condition(clutter="stand"),
    "wall behind": Condition(clutter="wall"),
    "post in front": Condition(clutter="post"),
    "outdoors": Condition(outdoors=True),
    "one hole": Condition(spinning_lidar(64), (1.0, 1.0), holes=ONE_HOLE),
    "one hole, 16 beams": Condition(size=(1.0, 1.0), holes=ONE_HOLE),
    "four holes": Condition(spinning_lidar(32), (1.4, 1.0), 0.92, FOUR_HOLES),
    "four holes, 16 beams": Condition(size=(1.4, 1.0), holes=FOUR_HOLES, outdoors=True),
    "four holes, solid state": Condition(SolidStateLidar(), (1.4, 1.0), holes=FOUR_HOLES),
}


@dataclass(frozen=True, eq=False)
class Case:
    scan: Scan
    board: Board
    lidar_from_board: Transform
    size: tuple[float, float]
    beam_spread: float

    def rank(self, candidates: list[BoardInScan]) -> int | None:
        """Which candidate is the board: nearly all of its points lie on it."""
        for rank, found in enumerate(candidates):
            local = np.abs(self.lidar_from_board.inverse().apply(found.points))
            if (local < [self.size[0] / 2 + 0.03, self.size[1] / 2 + 0.03, 0.1]).all(axis=1).mean() > 0.9:
                return rank
        return None

    def plane_errors(self, found: BoardInScan) -> Floats:
        return self.lidar_from_board.inverse().apply(found.points)[:, 2]

    def edge_errors(self, found: BoardInScan) -> Floats:
        """How far off the true board each margin lies, less the width of the beam."""
        board_from_lidar = self.lidar_from_board.inverse()
        start, rays = board_from_lidar.translation, found.edge_rays @ board_from_lidar.rotation.T
        ranges = -start[2] / rays[:, 2]
        xy = (start + ranges[:, None] * rays)[:, :2]
        errors = (np.abs(xy) - np.divide(self.size, 2)).max(axis=1)
        for x, y, radius in self.board.holes:
            errors = np.maximum(errors, radius - np.linalg.norm(xy - (x, y), axis=1))
        return errors - self.beam_spread * ranges


def make_case(condition: Condition, seed: int) -> Case:
    """The LiDAR is rolled at random, and on every third seed a spinning one has the board across its seam."""
    rng = np.random.default_rng(seed)
    distance = rng.uniform(*condition.distances)
    lean = Rotation.from_rotvec([*rng.uniform(-0.5, 0.5, 2), 0]) * Rotation.from_rotvec(
        [0, 0, rng.uniform(-1, 1) * condition.most_roll]
    )
    world_from_board = placed(distance, 0, 1.4) @ BODY_FROM_OPTICAL @ Transform.from_parts(lean.as_matrix())
    sheet = Rectangle(world_from_board, GREY, condition.size, condition.holes)
    room = Scene([Ground(Transform(), GREY)]) if condition.outdoors else garage(rng, condition.size)
    # Nothing of the room may stand in the board's way.
    clear = [shape for shape in room.shapes if not _in_the_way(shape, distance)]
    scene = Scene([*clear, sheet, *_clutter(condition.clutter, sheet, rng)])

    solid = isinstance(condition.lidar, SolidStateLidar)
    heading = rng.uniform(-0.25, 0.25) if solid else np.pi if seed % 3 == 0 else rng.uniform(-np.pi, np.pi)
    roll = rng.uniform(-np.pi, np.pi) if condition.most_roll > 0.1 and seed % 2 else 0
    pitch = np.radians(condition.elevation_deg + rng.uniform(-3, 3))
    world_from_lidar = placed(0, 0, 1.4) @ Transform.from_rpy((roll, 0, 0)) @ Transform.from_rpy((0, pitch, 0))
    world_from_lidar = world_from_lidar @ placed(0, 0, 0, heading)
    sweeps = [condition.lidar.scan(scene, world_from_lidar, rng) for _ in range(condition.sweeps)]
    sweeps = [_with_mixed_pixels(scan, rng) for scan in sweeps] if condition.mixed else sweeps
    sweeps *= 1 + condition.dual
    saved_from_lidar = Transform.from_rotation_vector(rng.normal(size=3) * condition.turned)
    points = saved_from_lidar.apply(np.vstack([scan.points for scan in sweeps])).astype(np.float32)
    ring = None if sweeps[0].ring is None else np.concatenate([scan.ring for scan in sweeps])

    width, height = condition.size
    told = condition.size_told and (width * condition.size_told, height * condition.size_told)
    board = Board("board", np.zeros((0, 3)), (0.8 * width, 0.75 * height), told, np.reshape(condition.holes, (-1, 3)))
    truth = saved_from_lidar @ world_from_lidar.inverse() @ world_from_board
    return Case(Scan(points, ring), board, truth, condition.size, condition.lidar.beam_spread)


def _in_the_way(shape: Shape, distance: float) -> bool:
    x, y, _ = shape.world_from_shape.translation
    return (
        shape.bounding_radius < 5
        and 0 < x < distance + shape.bounding_radius + 0.5
        and abs(y) < shape.bounding_radius + 0.8
    )


def _clutter(kind: str, sheet: Rectangle, rng: np.random.Generator) -> list[Shape]:
    pose, (width, height) = sheet.world_from_shape, sheet.size

    def at(x: float, y: float, z: float) -> Transform:
        return pose @ placed(x, y, z)

    upright = Transform.from_rpy((np.pi / 2, 0, 0))
    match kind:
        case "hands":
            hands = [Ball(at(side * width / 2, rng.uniform(-0.1, 0.1), 0.02), GREY, 0.05) for side in (-1, 1)]
            return [*hands, Cylinder(at(0, 0.35, 0.19) @ upright, GREY, 0.18, 1.7)]
        case "stand":
            return [Box(at(0, 0.8, 0.03), GREY, (0.08, 1.6, 0.04))]
        case "wall":
            return [Rectangle(at(0, 0, 0.15), GREY, (5, 5))]
        case "post":
            return [Cylinder(at(width / 2 - 0.03, 0, -0.5) @ upright, GREY, 0.05, height)]
    return holder(sheet, rng)


def _with_mixed_pixels(scan: Scan, rng: np.random.Generator) -> Scan:
    """At half of all jumps in range, the return on one side or the other floats between the two surfaces."""
    order = np.argsort(scan.ring, kind="stable")
    ranges = np.linalg.norm(scan.points, axis=1)
    jumps = np.flatnonzero(np.abs(np.diff(ranges[order])) > 0.3)
    jumps = jumps[rng.random(len(jumps)) < 0.5]
    share = rng.random(len(jumps))
    between = share * ranges[order[jumps]] + (1 - share) * ranges[order[jumps + 1]]
    ranges[order[jumps + rng.integers(2, size=len(jumps))]] = between
    return replace(scan, points=unit(scan.points) * ranges[:, None])
