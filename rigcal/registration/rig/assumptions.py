"""What the bundle adjustment takes as given: how wrong it may be, and whether the data says that it is.

The problem is linearised once more, with the given intrinsics and each board's scale as unknowns. That gives a score
test of each assumption, and the result's change with it, for the covariance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats, Ints
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.lens import Lens
from rigcal.optim.least_squares import HELD_SIGMA, Solution
from rigcal.optim.normal_equations import Key, solve_symmetric
from rigcal.registration.intrinsics.given import CENTRE_DIRECTIONS, FOCAL_DIRECTION, usual_errors
from rigcal.registration.problem.nuisances import BOARD_SCALE
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.problem import Problem

# A departure counts towards the covariance as far as its square exceeds this many of its variances.
_SIGNIFICANT = 9.0
# A freed assumption's prior is this many times its usual error.
_FREED = 300.0


@dataclass(frozen=True, eq=False)
class Alternative:
    """One assumption set free: ``kind`` is "focal", "centre" or "scale", of the camera or board ``name``.

    ``change`` is what fits best: a share of the focal length or of the lengths, or pixels.
    """

    kind: str
    name: str
    change: Floats
    covariance: Floats

    @property
    def chi_square(self) -> float:
        return float(self.change @ np.linalg.solve(self.covariance, self.change))


class Assumptions:
    def __init__(self, fit: JointFit) -> None:
        model, solved = fit.model, fit.problem
        self._model = model
        self._cameras = {
            name: camera
            for name, camera in model.cameras.items()
            if ("camera", name) not in model.vectors and isinstance(camera, Lens)
        }
        self._boards = sorted({model.boards[view.board].name for view in solved.views})
        freed = {("camera", name): camera.parameters for name, camera in self._cameras.items()}
        freed |= {("scale", board): np.zeros(1) for board in self._boards}
        problem = Problem(replace(model, vectors={**model.vectors, **freed}), solved.solved_views(), ())
        problem.state = replace(problem.state, local_parameters=solved.state.local_parameters)
        problem.weigh(problem.model)
        self.solution: Solution = problem.solve(iterations=0)
        self.layout = self.solution.equations.layout
        self._keys = list(freed)
        self._assumed: Ints = self.layout.indices(freed)
        self._matrix, self.gradient = self.solution.equations.reduced()
        gauge = self.layout.indices(solved.held)
        self._matrix[gauge, gauge] += HELD_SIGMA**-2
        # Of a print that is oblong, either side may be the one that is wrong.
        stretches = {board.name: board.stretch for board in model.boards}
        self._usual = block_diag(
            *(usual_errors(camera) for camera in self._cameras.values()),
            np.diag([BOARD_SCALE**2 + (stretches[name] / 2) ** 2 for name in self._boards]),
        )

    @property
    def given_lenses(self) -> list[str]:
        return list(self._cameras)

    @cached_property
    def covariance(self) -> Floats:
        """Of all unknowns, with every assumption as uncertain as they usually are."""
        return solve_symmetric(self._with_prior(self._usual), np.eye(self.layout.size))

    @cached_property
    def alternatives(self) -> list[Alternative]:
        """Each assumption freed in turn, with the others as uncertain as they usually are."""
        found = []
        data_precision, data_gradient = self._marginal
        for kind, name, directions in self._directions():
            spread = _FREED**2 * directions @ self._usual_along(directions) @ directions.T
            posterior = np.linalg.inv(data_precision + np.linalg.inv(self._usual + spread))
            read = np.linalg.pinv(directions)
            found.append(Alternative(kind, name, -read @ posterior @ data_gradient, read @ posterior @ read.T))
        return found

    def added_covariance(self, keys: Sequence[Key]) -> Floats:
        """K (C + d d^T) K^T. The assumptions are off by d, give or take C, and K is the unknowns' change with them."""
        prior = self._usual.copy()
        # The alternatives explain one another's misfit, so only the best counts.
        options = zip(self._directions(), self.alternatives, strict=True)
        (_, _, directions), best = max(options, key=lambda option: option[1].chi_square)
        prior += (
            directions @ np.diag(np.maximum(best.change**2 - _SIGNIFICANT * np.diag(best.covariance), 0)) @ directions.T
        )
        data_precision, data_gradient = self._marginal
        posterior = np.linalg.inv(data_precision + np.linalg.inv(prior))
        departure = posterior @ data_gradient
        response = self._response(keys)
        return response @ (posterior + np.outer(departure, departure)) @ response.T

    @cached_property
    def _elimination(self) -> tuple[Ints, Floats]:
        """The other unknowns' columns, and their change with the assumptions."""
        others = np.setdiff1d(np.arange(self.layout.size), self._assumed)
        return others, -solve_symmetric(
            self._matrix[np.ix_(others, others)], self._matrix[np.ix_(others, self._assumed)]
        )

    @cached_property
    def _marginal(self) -> tuple[Floats, Floats]:
        """What the data says of the assumptions, with all else free: a precision and a gradient."""
        others, response = self._elimination
        precision = (
            self._matrix[np.ix_(self._assumed, self._assumed)] + self._matrix[np.ix_(self._assumed, others)] @ response
        )
        return precision, self.gradient[self._assumed] + response.T @ self.gradient[others]

    def _response(self, keys: Sequence[Key]) -> Floats:
        others, of_others = self._elimination
        response = np.zeros((self.layout.size, len(self._assumed)))
        response[others], response[self._assumed] = of_others, np.eye(len(self._assumed))
        for name, pose in self._model.poses.items():
            # The solve's lengths are the board's, so its scale is every translation's too.
            translation = self.layout.columns["pose", name][3:]
            response[translation, -len(self._boards) :] += pose.translation[:, None] / len(self._boards)
        return response[self.layout.indices(keys)]

    def _with_prior(self, prior: Floats) -> Floats:
        matrix = self._matrix.copy()
        matrix[np.ix_(self._assumed, self._assumed)] += np.linalg.inv(prior)
        return matrix

    def _usual_along(self, directions: Floats) -> Floats:
        read = np.linalg.pinv(directions)
        return read @ self._usual @ read.T

    def _directions(self) -> Iterator[tuple[str, str, Floats]]:
        """Each alternative, with the (assumptions, K) directions along which it is free."""
        for key in self._keys:
            start = int(np.flatnonzero(self._assumed == self.layout.columns[key][0])[0])
            for kind, own in _own_directions(self._cameras.get(key[1]) if key[0] == "camera" else None):
                directions = np.zeros((len(self._assumed), own.shape[1]))
                directions[start : start + len(own)] = own
                yield kind, key[1], directions


def _own_directions(camera: Camera | None) -> list[tuple[str, Floats]]:
    if camera is None:
        return [("scale", np.ones((1, 1)))]
    return [("focal", FOCAL_DIRECTION * camera.parameters[:4, None]), ("centre", CENTRE_DIRECTIONS)]
