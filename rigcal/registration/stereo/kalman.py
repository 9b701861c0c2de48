"""An iterated Kalman filter that tracks a pair's rotation and focal lengths through a drive.

The idea is from Graesdal, "Self-Calibration of Stereo Vision for Autonomous Ferry" (NTNU, 2021).
"""

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Floats
from rigcal.features.matches import Matches
from rigcal.optim.least_squares import Prior
from rigcal.registration.stereo.batch import Fit
from rigcal.registration.stereo.navigation import NavigationJudge
from rigcal.registration.stereo.observability import Belief, Freedom, decide
from rigcal.registration.stereo.pair import FOCAL, ROTATION, SIZE, Pair, turning_only
from rigcal.registration.stereo.reprojection import CHANGE
from rigcal.registration.stereo.terms import gather, gives_scale

# How far heat and vibration may move things in one frame.
_TURN_DRIFT = np.radians(0.002)
_FOCAL_DRIFT = 2e-5
_ITERATIONS = 4


class PairFilter:
    """The state is the change to the pair. A frame's points and motion are eliminated within its own update."""

    def __init__(self, pair: Pair, freedom: Freedom, turn: Floats) -> None:
        # A loose baseline would be linearised somewhere else in each frame, which looks like knowledge of the yaw.
        self._pair, self._freedom, self._judge = pair, freedom.with_baseline_held(), NavigationJudge()
        self._belief = Belief(turning_only(turn), np.diag(self._freedom.knocked**2))
        self._sources: dict[str, None] = {}
        self._drift = np.zeros(SIZE)
        self._drift[ROTATION], self._drift[FOCAL] = _TURN_DRIFT, _FOCAL_DRIFT

    @property
    def fit(self) -> Fit:
        estimate = decide(self._belief, self._freedom, gives_scale(self._sources))
        return Fit(estimate, tuple(self._sources), self._judge.contradicted)

    def update(self, matches: Matches, scanned: Sequence[Matches] = ()) -> None:
        mean, knocked = self._belief.mean, self._freedom.knocked
        # What is never observed grows no more uncertain than it began.
        growth = np.clip(knocked**2 - self._belief.sigmas**2, 0, self._drift**2)
        predicted = (self._belief.covariance + np.diag(growth)) / np.outer(knocked, knocked)
        variances, axes = np.linalg.eigh(predicted)
        whitening = (axes / np.sqrt(np.maximum(variances, 1e-14))).T / knocked
        # The iterated update is Gauss-Newton on the prediction and this frame. Damping keeps it from diverging.
        evidence = gather(self._pair, mean, [matches], scanned, self._judge)
        solution = evidence.solve(Prior(CHANGE, mean, whitening), mean, _ITERATIONS)
        self._belief = Belief(solution.state.vectors[CHANGE], solution.covariance([CHANGE]))
        self._sources |= dict.fromkeys(evidence.sources)
