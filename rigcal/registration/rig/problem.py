"""A rig and its views, as terms for the solver."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.transform import Transform, rotation_adjoint
from rigcal.optim.least_squares import Solution, State, Term, solve
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.registration.reprojection import ReprojectionTerm
from rigcal.registration.rig.lidar_terms import EdgeTerm, PlaneTerm, ScanGroup, SharedErrorTerm
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.views import LinkedView

_TETHER = 0.1


class Problem:
    """``held`` names the shared unknowns that stay as they are. ``shared_errors`` gives each scan its own step."""

    def __init__(
        self, model: RigModel, views: Sequence[LinkedView], held: Collection[Key], shared_errors: bool = True
    ) -> None:
        self.model, self.views, self.held = model, views, set(held)
        slots = max((len(view.scans) for view in views), default=0) if shared_errors else 0
        self.state = State(
            {("pose", name): pose for name, pose in model.poses.items()},
            # A camera's Jacobian is costly, and is left out when its key is.
            {key: value for key, value in model.vectors.items() if key[0] != "camera" or key not in self.held},
            np.array([view.root_from_board.matrix for view in views]).reshape(-1, 4, 4),
            np.zeros((len(views), 6 * slots)) if slots else None,
        )
        self.corners = {
            name: ReprojectionTerm(name, camera, model.boards, sightings, model.pixel_noise[name])
            for name, camera in model.cameras.items()
            if (
                sightings := [(i, view.board, view.images[name]) for i, view in enumerate(views) if name in view.images]
            )
        }
        self.groups = _scan_groups(model, views)
        self.planes = [PlaneTerm(group) for group in self.groups]
        self.weigh(model)

    def weigh(self, model: RigModel) -> None:
        """Take up a model's LiDAR noise and priors."""
        self.model = model
        noises = [(group, model.lidar_noise[group.lidar]) for group in self.groups]
        self.edges = [EdgeTerm(group, noise, self.state) for group, noise in noises]
        self.shared_errors = [SharedErrorTerm(*pair) for pair in noises if self.state.local_parameters is not None]

    @property
    def terms(self) -> list[Term]:
        free = [key for key in self.model.priors if key not in self.held]
        unseen = np.array([index for index, view in enumerate(self.views) if not view.images], int)
        return [
            *self.corners.values(),
            *self.planes,
            *self.edges,
            *self.shared_errors,
            *(prior for key in free for prior in self.model.priors[key]),
            *([_Tether(unseen, self.state.local_poses[unseen, :3, 3])] if len(unseen) else []),
        ]

    def solve(self, iterations: int = 30, tolerance: float = 0.01) -> Solution:
        solution = solve(self.terms, self.state, self.held, iterations, tolerance)
        self.state = solution.state
        self.model = self.model.at(self.state)
        return solution

    def solved_views(self) -> list[LinkedView]:
        return [
            replace(view, root_from_board=Transform(pose))
            for view, pose in zip(self.views, self.state.local_poses, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Tether:
    """Keeps a board that no camera saw from sliding away along a direction that no scan line crosses."""

    views: Ints
    origins: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        d_local = np.broadcast_to(np.eye(3) / _TETHER, (len(self.views), 3, 3))
        return ResidualBlock(
            (state.local_poses[self.views, :3, 3] - self.origins) / _TETHER, {}, self.views, d_local, np.arange(3, 6)
        )


def _scan_groups(model: RigModel, views: Sequence[LinkedView]) -> list[ScanGroup]:
    members = defaultdict(list)
    for index, view in enumerate(views):
        for slot, lidar in enumerate(view.scans):
            members[lidar, view.board, slot, view.motion.camera if view.motion else None].append(index)
    groups = []
    for (lidar, board, slot, clock), indices in members.items():
        motions = np.array([(m.velocity, m.acceleration) for index in indices if (m := views[index].motion)])
        if clock is not None:
            motions = motions @ rotation_adjoint(model.poses[clock].rotation.T)
        groups.append(
            ScanGroup(
                lidar,
                model.boards[board],
                np.array(indices),
                [views[index].scans[lidar] for index in indices],
                6 * slot + np.arange(6),
                clock,
                motions,
            )
        )
    return groups
