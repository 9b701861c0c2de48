"""Rounds of matching and solving, which bring one sensor to where the joint problem can take it up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.optics.glass_modes import glass_modes
from rigcal.optim.least_squares import HELD_SIGMA, Prior, State, Term, solve
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.drive.factors import Factor, Matches, no_corrections
from rigcal.registration.drive.rivals import Rival
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.registration.problem.sensors import LensPlan
from rigcal.registration.problem.unknowns import lens_of

_STEPS_A_ROUND = 3
MAX_FINAL_STEPS = 40
# In squared sigmas. Thousands of correlated residuals make a smaller gain meaningless.
TOLERANCE = 0.2


@dataclass(frozen=True, eq=False)
class SensorPrior:
    """r = (x - mean) / sigma, over the sensor's extrinsics. With ``frees_lens``, its ``lens`` is an unknown too."""

    mean: SensorState
    sigmas: Floats
    frees_lens: bool = False
    lens: LensPlan = LensPlan()  # noqa: RUF009

    def holding(self, *steps: slice) -> SensorPrior:
        sigmas = self.sigmas.copy()
        for step in steps:
            sigmas[step] = HELD_SIGMA
        return replace(self, sigmas=sigmas)

    def about(self, found: SensorState) -> SensorPrior:
        """For what a search found: its own rotation, and the rest as it was."""
        pose = Transform.from_parts(found.pose.rotation, self.mean.pose.translation)
        return replace(self, mean=replace(self.mean, pose=pose))

    @cached_property
    def terms(self) -> list[Term]:
        terms: list[Term] = [self]
        camera = self.mean.camera
        if camera and self.frees_lens:
            whitening = np.linalg.inv(np.linalg.cholesky(self.lens.covariance(camera)))
            terms.append(Prior(self.mean.lens_key, lens_of(camera).parameters, whitening))
        if camera and self.mean.glass is not None:
            sigmas = glass_modes(camera.image_size).sigmas
            terms.append(Prior(self.mean.glass_key, np.zeros(len(sigmas)), np.diag(1 / sigmas)))
        return terms

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        residuals = self.mean.step_to(replace(self.mean, camera=None, glass=None).at(state)) / self.sigmas
        return ResidualBlock(residuals[:, None], self.mean.by_key(np.diag(1 / self.sigmas)))


@dataclass(frozen=True, eq=False)
class Fit:
    sensor: SensorState
    corrections: Floats
    matches: Mapping[str, Matches]
    converged: bool

    @property
    def agreeing(self) -> int:
        return sum(matches.count for matches in self.matches.values())

    @property
    def beyond_chance(self) -> float:
        """How many more agree than would with a wrong state. It compares states that see unlike parts of a scan."""
        return sum(matches.count - matches.chance * matches.tried for matches in self.matches.values())

    @property
    def tried(self) -> int:
        return sum(matches.tried for matches in self.matches.values())


@dataclass(frozen=True, eq=False)
class Alignment:
    """A fit in which all is free, under a wide ``prior``. ``doubt`` says why it may be chance, as a clause.

    ``place_count`` is how many independent places it rests on. ``rival`` is the best other pose, if one was tried.
    """

    fit: Fit
    prior: SensorPrior
    place_count: int
    doubt: str | None = None
    score: float = 0
    rival: Rival | None = None


def fit_sensor(
    factors: Sequence[Factor],
    start: SensorState | Fit,
    prior: SensorPrior,
    gates: Sequence[float] | Floats,
    *,
    settle: bool = False,
) -> Fit:
    """One round for each of the ``gates``. With ``settle`` the last solve runs until it converges."""
    if isinstance(start, Fit):
        sensor, corrections = start.sensor, start.corrections
    else:
        sensor, corrections = start, no_corrections(sum(factor.correction_count for factor in factors))
    for number, gate in enumerate(gates, 1):
        matches = {factor.kind: factor.match(sensor, corrections, gate) for factor in factors}
        terms: list[Term] = [*(term for one in matches.values() for term in one.terms), *prior.terms]
        # A held number starts at its value, or the first step would be all about it.
        sensor = sensor.retracted(np.where(prior.sigmas <= HELD_SIGMA, sensor.step_to(prior.mean), 0))
        steps = MAX_FINAL_STEPS if settle and number == len(gates) else _STEPS_A_ROUND
        solution = solve(terms, sensor.as_state(corrections, prior.frees_lens), iterations=steps, tolerance=TOLERANCE)
        sensor, corrections = sensor.at(solution.state), solution.state.local_poses
    return Fit(sensor, corrections, matches, solution.converged)
