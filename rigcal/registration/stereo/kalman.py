"""An iterated Kalman filter that tracks a pair's rotation and focal lengths through a drive.

The idea is from Graesdal, "Self-Calibration of Stereo Vision for Autonomous Ferry" (NTNU, 2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.matches import Matches
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.stereo.batch import Fit
from rigcal.registration.stereo.navigation import NavigationJudge
from rigcal.registration.stereo.observability import Freedom, decide_change
from rigcal.registration.stereo.pair import BASELINE, FOCAL, ROTATION, SIZE, Pair, rotation_only
from rigcal.registration.stereo.reprojection import CHANGE
from rigcal.registration.stereo.terms import gather, gives_scale, likelihood_of

# How far heat and vibration may move things in one frame.
_ROTATION_DRIFT = np.radians(0.002)
_FOCAL_DRIFT = 2e-5
_ITERATIONS = 4


class PairFilter:
    """The state is the change to the pair, kept as what all frames so far say of it: a square-root information filter.

    A frame's points and motion are eliminated within its own update.
    """

    def __init__(self, pair: Pair, freedom: Freedom, angles: Floats) -> None:
        # A loose baseline would be linearised somewhere else in each frame, which looks like knowledge of the yaw.
        self._pair, self._freedom, self._judge = pair, freedom.holding(BASELINE), NavigationJudge()
        self._change, self._likelihood = rotation_only(angles), Likelihood.joined([], SIZE)
        self._sources: dict[str, None] = {}
        drift = np.zeros(SIZE)
        drift[ROTATION], drift[FOCAL] = _ROTATION_DRIFT, _FOCAL_DRIFT
        self._drift_root = np.diag(drift)[:, (drift > 0) & (freedom.knocked > freedom.sound)]

    @property
    def fit(self) -> Fit:
        estimate = decide_change(self._likelihood, self._pair, self._freedom, gives_scale(self._sources))
        return Fit(estimate, tuple(self._sources), self._judge.contradicted)

    def update(self, matches: Matches, scanned: Sequence[Matches] = ()) -> None:
        # The iterated update is Gauss-Newton on the prediction and this frame. Damping keeps it from diverging.
        prediction = _Prediction(self._likelihood.marginalised(self._drift_root))
        frame = gather(self._pair, self._change, [matches], scanned, self._judge)
        both = replace(frame, terms=[*frame.terms, prediction])
        solution = both.solve(self._freedom.knocked, self._change, _ITERATIONS)
        self._change, self._likelihood = solution.state.vectors[CHANGE], likelihood_of(solution)
        self._sources |= dict.fromkeys(frame.sources)


@dataclass(frozen=True, eq=False)
class _Prediction:
    """The earlier frames, as a term of the solver."""

    likelihood: Likelihood

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        residuals = self.likelihood.residuals + self.likelihood.jacobian @ state.vectors[CHANGE]
        return ResidualBlock(residuals[:, None], {CHANGE: self.likelihood.jacobian[:, None]})
