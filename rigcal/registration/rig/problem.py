"""A rig and its views, as terms for the solver."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.transform import Transform
from rigcal.optim.least_squares import Solution, State, Term, solve
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.base import BoardTerm, TermInputs
from rigcal.registration.rig.terms.ray_hits import SCAN_ERROR_SIZE, scan_groups
from rigcal.registration.rig.terms.registry import TERM_KINDS
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.observations import Dropped

Kind = TypeVar("Kind", bound=BoardTerm)

# How far a board that no camera saw may stray from where it was found, in metres.
_TETHER_SIGMA = 0.1


class Problem:
    """``held`` names the global unknowns that stay as they are. ``scan_errors`` gives each scan an error of its own."""

    def __init__(
        self, model: RigModel, views: Sequence[LinkedView], held: Collection[Key], scan_errors: bool = True
    ) -> None:
        self.views, self.held = views, set(held)
        slots = max((len(view.scans) for view in views), default=0) if scan_errors else 0
        self.state = State(
            {("pose", name): pose for name, pose in model.poses.items()},
            # A camera's Jacobian is costly, and is left out when its key is.
            {key: value for key, value in model.vectors.items() if key[0] != "camera" or key not in self.held},
            np.array([view.root_from_board.matrix for view in views]).reshape(-1, 4, 4),
            np.zeros((len(views), SCAN_ERROR_SIZE * slots)) if slots else None,
        )
        self.scan_groups = scan_groups(model, views)
        self.weigh(model)

    def weigh(self, model: RigModel) -> None:
        """Take up a model's noise and priors."""
        self.model = model
        inputs = TermInputs(model, self.views, self.scan_groups, self.state)
        self.measurements = [term for kind in TERM_KINDS for term in kind.build(inputs)]

    def terms_of(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.measurements if isinstance(term, kind)]

    @property
    def terms(self) -> list[Term]:
        free = [key for key in self.model.priors if key not in self.held]
        unseen = np.array([index for index, view in enumerate(self.views) if not view.images], int)
        return [
            *self.measurements,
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

    def usual_range(self, lidar: str) -> float:
        """The median distance of the boards from this LiDAR."""
        found = [one.found for group in self.scan_groups if group.lidar == lidar for one in group.sightings]
        return float(np.median([np.linalg.norm(one.lidar_from_outline.translation) for one in found]))

    def reweigh(self, solution: Solution) -> float:
        """Estimate every kind's noise from this solution. Gives the largest change, as the logarithm of a ratio."""
        noise, largest = dict(self.model.noise), 0.0
        for kind in TERM_KINDS:
            terms = self.terms_of(kind)
            for sensor in dict.fromkeys(term.sensor for term in terms):
                new = kind.estimate_noise([term for term in terms if term.sensor == sensor], self.model, solution)
                if new is not None:
                    ratios = (new + kind.negligible_noise) / (kind.noise(self.model, sensor) + kind.negligible_noise)
                    noise[kind.kind, sensor], largest = new, max(largest, float(np.abs(np.log(ratios)).max()))
        self.weigh(replace(self.model, noise=noise))
        return largest

    def without_outliers(self) -> tuple[list[LinkedView], list[Dropped]]:
        views, dropped = self.solved_views(), []
        for kind in TERM_KINDS:
            for index, sensor, reason in kind.outliers(self.terms_of(kind), self.state):
                if sensor in views[index].sensors:
                    dropped.append(Dropped(views[index].name, sensor, reason))
                    views[index] = views[index].without(sensor)
        return [view for view in views if view.images or len(view.scans) > 1], dropped


@dataclass(frozen=True, eq=False)
class _Tether:
    """r = (origin - first origin) / sigma. It keeps a board from sliding where no scan line crosses an edge."""

    views: Ints
    origins: Floats

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        d_local = np.broadcast_to(np.eye(3) / _TETHER_SIGMA, (len(self.views), 3, 3))
        residuals = (state.local_poses[self.views, :3, 3] - self.origins) / _TETHER_SIGMA
        return ResidualBlock(residuals, {}, self.views, d_local, np.arange(3, 6))
