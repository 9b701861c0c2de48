"""A calibration recording, simulated in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.geometry.transform import Transform
from rigcal.models.scan import Scan
from rigcal.simulation.boards import SimulatedBoard, chessboard
from rigcal.simulation.poses import board_pose
from rigcal.simulation.rigs import SimulatedRig
from rigcal.simulation.rooms import garage, holder
from rigcal.simulation.scene import Scene
from rigcal.simulation.shapes import Shape
from rigcal.targets.observations import BoardInImage


@dataclass(frozen=True, eq=False)
class SimulatedView:
    """``board`` indexes the capture's boards. ``props`` are the board and its holder. ``corners`` carry noise."""

    name: str
    board: int
    world_from_board: Transform
    props: Sequence[Shape]
    corners: Mapping[str, BoardInImage]
    scans: Mapping[str, Scan]


@dataclass(frozen=True, eq=False)
class Capture:
    """The vehicle stands at the world's origin."""

    rig: SimulatedRig
    boards: Sequence[SimulatedBoard]
    scene: Scene
    views: Sequence[SimulatedView]
    seed: int

    def sensor_from_board(self, sensor: str, view: SimulatedView) -> Transform:
        return self.rig.mounts[sensor].inverse() @ view.world_from_board


def simulate(
    rig: SimulatedRig,
    views: int = 18,
    *,
    seed: int = 0,
    boards: Sequence[SimulatedBoard] = (),
    scene: Scene | None = None,
    one_pose: bool = False,
) -> Capture:
    """Hold up the ``boards`` in turn: by default a chessboard, in a garage. ``one_pose`` never moves the board."""
    boards = boards or [chessboard()]
    scene = scene or garage(np.random.default_rng([seed, 1]), boards[0].size)
    captured = []
    for index in range(views):
        rng = np.random.default_rng([seed, 2, index])
        visit, place = divmod(index, len(rig.stations))
        station, which = rig.stations[place], visit % len(boards)
        pose_rng = np.random.default_rng([seed, 3, place if one_pose else index])
        pose = board_pose(rig, station, boards[which], scene, pose_rng)
        sheet = boards[which].shape(pose)
        props = [sheet, *holder(sheet, pose_rng)]
        corners = {
            name: _corners(rig, name, boards[which], pose, rng) for name in station.sensors if name in rig.cameras
        }
        scans = {
            name: rig.lidars[name].scan(scene.with_shapes(props), rig.mounts[name], rng)
            for name in station.sensors
            if name in rig.lidars
        }
        captured.append(SimulatedView(f"{index:03d}", which, pose, props, corners, scans))
    return Capture(rig, boards, scene, captured, seed)


def _corners(
    rig: SimulatedRig, name: str, board: SimulatedBoard, world_from_board: Transform, rng: np.random.Generator
) -> BoardInImage:
    camera = rig.cameras[name]
    pixels = camera.project((rig.mounts[name].inverse() @ world_from_board).apply(board.points))
    ids = np.flatnonzero(camera.contains(pixels))
    return BoardInImage(ids, pixels[ids] + rng.normal(0, camera.corner_noise, (len(ids), 2)))
