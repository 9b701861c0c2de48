"""One camera and its boards' poses, adjusted to the corners."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import Prior, Solution, State, Term, solve
from rigcal.optim.normal_equations import Key
from rigcal.registration.pnp import Sighting
from rigcal.registration.reprojection import FLEX_SIZE, ReprojectionTerm, flex_prior
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInImage

# No detector is better than this, in pixels. It keeps exact corners from dividing by zero.
MIN_SIGMA = 1e-3
# The median length of a two-dimensional Gaussian, in standard deviations. ``robust_sigma`` is for one dimension.
MEDIAN_LENGTH = 1.1774
# Chi-square with three degrees of freedom passes this once in a thousand flat boards.
_SIGNIFICANT_FLEX = 16.3
# The noise has settled once a solve changes it by under this factor.
_SETTLED_RATIO = 1.25
_TOLERANCE_A_PARAMETER = 1 / 200


class SeenBoard(NamedTuple):
    view: str
    board: int
    corners: BoardInImage


@dataclass(frozen=True, eq=False)
class Adjustment:
    """``poses`` is (V, 4, 4) camera_from_board. Without a ``prior`` the camera is held fixed.

    Only boards named in ``flex`` may bend. ``sigma`` is the corners' noise in pixels, per axis.
    """

    name: str
    boards: Sequence[Board]
    seen: Sequence[SeenBoard]
    camera: Camera
    poses: Floats
    prior: Prior | None = None
    flex: Mapping[str, Floats] = field(default_factory=dict)
    sigma: float = 1.0

    @property
    def key(self) -> Key:
        return "camera", self.name

    @property
    def sightings(self) -> list[Sighting]:
        return [(self.boards[seen.board], seen.corners) for seen in self.seen]

    @cached_property
    def term(self) -> ReprojectionTerm:
        numbered = [(view, seen.board, seen.corners) for view, seen in enumerate(self.seen)]
        return ReprojectionTerm(self.name, self.camera, self.boards, numbered, self.sigma)

    @property
    def state(self) -> State:
        vectors = {} if self.prior is None else {self.key: self.camera.parameters}
        return State({}, vectors | {("flex", name): values for name, values in self.flex.items()}, self.poses)

    @cached_property
    def points(self) -> Floats:
        """Every corner in the camera's frame."""
        return self.term.points_in_camera(self.state)

    @cached_property
    def residuals(self) -> Floats:
        """(N, 2) pixels, predicted less seen."""
        return self.camera.project_unchecked(self.points) - self.term.pixels

    @cached_property
    def solution(self) -> Solution:
        """The problem, linearised as it stands."""
        return self._solve(0)

    def by_view(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum([len(seen.corners.ids) for seen in self.seen])[:-1])

    def solved(self, iterations: int = 40, tolerance: float = 0.05) -> Adjustment:
        # What is left to gain spreads over all the parameters, so a spline may stop sooner.
        solution = self._solve(iterations, max(tolerance, len(self.camera.parameters) * _TOLERANCE_A_PARAMETER))
        state = solution.state
        flex = {name: state.vectors["flex", name] for name in self.flex}
        adjusted = replace(self, camera=self.term.camera_at(state), poses=state.local_poses, flex=flex)
        # The solver's last linearisation is the new one's; this spares doing it again.
        vars(adjusted)["solution"] = solution
        return adjusted

    def settled(self, iterations: int = 40) -> Adjustment:
        """Solved, with a ``sigma`` that agrees with the residuals left."""
        if not self.seen:
            raise np.linalg.LinAlgError("no view has a pose")
        adjusted = replace(self, sigma=self.typical_error())
        for _ in range(5):
            adjusted = adjusted.solved(iterations)
            sigma = adjusted.typical_error()
            if 1 / _SETTLED_RATIO < sigma / adjusted.sigma < _SETTLED_RATIO:
                break
            adjusted = replace(adjusted, sigma=sigma)
        return adjusted

    def typical_error(self) -> float:
        """The noise per axis, read from the median so that outliers do not count."""
        median = float(np.median(np.hypot(*self.residuals.T)))
        return max(median / MEDIAN_LENGTH * self._overfit(), MIN_SIGMA)

    def noise(self) -> float:
        """The noise per axis, once outliers are gone."""
        return max(float(np.sqrt(np.mean(self.residuals**2))) * self._overfit(), MIN_SIGMA)

    def with_flex(self) -> Adjustment:
        names = dict.fromkeys(self.boards[seen.board].name for seen in self.seen)
        return replace(self, flex={name: self.flex.get(name, np.zeros(FLEX_SIZE)) for name in names})

    def significant_flex(self) -> dict[str, Floats]:
        """That of the boards that are clearly not flat."""
        scale = (self.noise() / self.sigma) ** 2
        return {
            name: values
            for name, values in self.flex.items()
            if values @ np.linalg.solve(self.solution.covariance([("flex", name)]), values) > _SIGNIFICANT_FLEX * scale
        }

    def _overfit(self) -> float:
        count = self.residuals.size
        return float(np.sqrt(count / max(count - 6 * len(self.seen), 1)))

    def _solve(self, iterations: int, tolerance: float = 0) -> Solution:
        priors = [flex_prior(board) for board in self.boards if board.name in self.flex]
        terms: list[Term] = [self.term, *priors, *([self.prior] if self.prior else [])]
        return solve(terms, self.state, iterations=iterations, tolerance=tolerance)
