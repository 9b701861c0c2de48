"""How many views `capture`'s advice saves, against random poses that follow the manual.

Usage: python -m benchmarks.guidance [FIRST_RIG [RIGS]]
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from rigcal.arrays import rms
from rigcal.config.rig import read_rig
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import pixel_grid
from rigcal.registration.guidance.poses import AdvisedPose, opening_pose
from rigcal.simulation.board_holder import step_into
from rigcal.simulation.capture import Capture, SimulatedView, simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.poses import board_pose
from rigcal.simulation.rigs import SimulatedRig, Station, demo_car, untidy_rig
from rigcal.simulation.rooms import holder
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage
from rigcal.workflows.capture.guide import GOAL, MIN_VIEWS, PLANNED, Guide, guide_of
from rigcal.workflows.route.outcome import Request
from rigcal.workflows.route.stages import run_route

MAX_ADVISED = 30
# The counts of random views that are solved. Between two of them, the count that meets the goal is interpolated.
_LADDER = (10, 16, 25, 40, 60)
# In metres, for the random poses that fill an image. The others are near and far, in full view of all sensors.
_NEAR = (1.2, 2.4)
# The solve takes a while, so a person takes this many views on each plan.
_VIEWS_A_SOLVE = 2


def make_rig(seed: int) -> SimulatedRig:
    """Every third is a stereo pair behind glass. The others are a camera and 16 beams. No lens is known."""
    if seed % 3 == 2:
        car = demo_car(seed, beams=32)
        return replace(car, stations=(Station(("left",), _NEAR), *car.stations, Station(("right",), _NEAR)))
    rig = untidy_rig(seed)
    cameras = {name: replace(camera, known=False) for name, camera in rig.cameras.items()}
    return replace(
        rig, cameras=cameras, stations=(Station(("camera", "lidar"), (1.5, 5.0)), Station(("camera",), _NEAR))
    )


class Session:
    """Views as corner tables and scans. Each sensor keeps a view if the whole board is in its sight."""

    def __init__(self, seed: int, folder: Path) -> None:
        self.rig, self.folder, self.rng = make_rig(seed), folder, np.random.default_rng([seed, 9])
        self.empty: Capture = simulate(self.rig, 0, seed=seed)
        self.board, self.views = self.empty.boards[0], list[SimulatedView]()

    def take(self, pose: Transform) -> None:
        sheet = self.board.shape(pose)
        props, name, corners = [sheet, *holder(sheet, self.rng)], f"{len(self.views):03d}", {}
        for sensor, camera in self.rig.cameras.items():
            pixels = camera.project((self.rig.mounts[sensor].inverse() @ pose).apply(self.board.points))
            if camera.contains(pixels).all():
                noise = self.rng.normal(0, camera.corner_noise, pixels.shape)
                corners[sensor] = BoardInImage(np.arange(len(pixels)), pixels + noise)
        for sensor, lidar in self.rig.lidars.items():
            if lidar.covers((self.rig.mounts[sensor].inverse() @ pose).translation[None])[0]:
                scan = lidar.scan(self.empty.scene.with_shapes(props), self.rig.mounts[sensor], self.rng)
                (self.folder / sensor).mkdir(parents=True, exist_ok=True)
                (self.folder / sensor / f"{name}.pcd").write_bytes(encode_pcd(replace(scan, time=None)))
        self.views.append(SimulatedView(name, 0, pose, props, corners, {}))

    def solve(self, planned: int, skipped: list[AdvisedPose]) -> Guide:
        rig = read_rig(write_capture(replace(self.empty, views=self.views), self.folder))
        return guide_of(run_route(rig, Request()), rig.sensors, None, skipped, planned)

    def true_error(self, guide: Guide) -> float:
        """The RMS over the image at 10 m, of the worst camera."""
        errors = []
        for name, camera in self.rig.cameras.items():
            size = camera.lens.image_size
            pixels = 0.05 * np.array(size) + 0.9 * pixel_grid(size, 16).reshape(-1, 2)
            origins, directions = camera.rays(pixels)
            found_from_true = guide.poses[name].inverse() @ guide.poses["lidar"] @ self.rig.transform("lidar", name)
            found = guide.cameras[name].project_unchecked(found_from_true.apply(origins + 10 * directions))
            errors.append(rms(np.linalg.norm(found - pixels, axis=1)))
        return max(errors)


@dataclass(frozen=True)
class Ending:
    views: float
    meets_goal: bool
    is_accepted: bool
    stated: float
    true: float

    @classmethod
    def of(cls, session: Session, guide: Guide, views: float) -> "Ending":
        is_placed = len(guide.poses) == len(session.rig.mounts)
        true = session.true_error(guide) if is_placed else np.inf
        return cls(views, guide.meets_goal, guide.may_stop, guide.sigmas.get(10, np.inf), true)

    def __str__(self) -> str:
        note = "" if self.meets_goal else ", short of the goal" if self.is_accepted else ", REFUSED"
        return f"{self.views:4.1f} views, {self.stated:.2f} px stated, {self.true:.2f} true{note}"


def follow_advice(session: Session) -> tuple[Ending, int]:
    """And the count of poses that were out of reach."""
    name, camera = next(iter(session.rig.cameras.items()))
    board = make_board(read_rig(write_capture(session.empty, session.folder)).target[0])
    opening = (opening_pose(name, camera.lens.image_size, None, board, number) for number in count())
    guide, skipped = Guide(), list[AdvisedPose]()
    while not guide.is_enough and len(session.views) < MAX_ADVISED:
        wanted = max(len(session.views) + _VIEWS_A_SOLVE, MIN_VIEWS)
        is_placed = len(guide.poses) == len(session.rig.mounts)
        advice: Iterator[AdvisedPose] = iter(guide.plan) if is_placed and guide.plan else opening
        while len(session.views) < wanted and (advised := next(advice, None)):
            if pose := step_into(session.rig, advised.camera, session.board, advised.outline, session.rng):
                session.take(pose)
            else:
                skipped.append(advised)
        guide = session.solve(PLANNED, skipped)
    return Ending.of(session, guide, len(session.views)), len(skipped)


def take_at_random(session: Session) -> Ending:
    before = None
    for views in _LADDER:
        while len(session.views) < views:
            station = session.rig.stations[len(session.views) % len(session.rig.stations)]
            session.take(board_pose(session.rig, station, session.board, session.empty.scene, session.rng))
        guide = session.solve(0, [])
        if guide.meets_goal:
            if before and before[1] > GOAL:
                sigmas, counts = np.log([guide.sigmas[10], before[1]]), np.log([views, before[0]])
                return Ending.of(session, guide, float(np.exp(np.interp(np.log(GOAL), sigmas, counts))))
            break
        before = views, guide.sigmas.get(10, np.inf)
    return Ending.of(session, guide, views)


def main() -> None:
    first, rigs = (*map(int, sys.argv[1:]), *(0, 30)[len(sys.argv) - 1 :])
    warnings.simplefilter("ignore")
    advised, random = [], []
    for seed in range(first, first + rigs):
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_CACHE_HOME"] = folder
            ending, skipped = follow_advice(Session(seed, Path(folder) / "advised"))
            advised.append(ending)
            random.append(take_at_random(Session(seed, Path(folder) / "random")))
        print(f"rig {seed}: advised {ending}; {skipped} out of reach | random {random[-1]}", flush=True)
    for label, endings in (("advised", advised), ("random", random)):
        views, true = ([getattr(one, name) for one in endings] for name in ("views", "true"))
        print(
            f"{label}: {np.mean(views):.1f} views on average, median {np.median(views):.1f}; "
            f"{sum(one.meets_goal for one in endings)} of {rigs} meet {GOAL} px, "
            f"{sum(not one.is_accepted for one in endings)} are refused; "
            f"true error {np.median(true):.2f} px in the median, {max(true):.2f} at worst"
        )
    pairs = np.array([(one.views, other.views) for one, other in zip(advised, random, strict=True) if one.meets_goal])
    print(
        f"where the advice meets the goal: {pairs[:, 0].mean():.1f} views against {pairs[:, 1].mean():.1f}, "
        f"and at most half as many on {np.count_nonzero(2 * pairs[:, 0] <= pairs[:, 1])} of {len(pairs)} rigs"
    )


if __name__ == "__main__":
    main()
