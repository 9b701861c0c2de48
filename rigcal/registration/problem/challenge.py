"""The questions that a solution must survive, whatever kind of data it came from. A fit that converged proves nothing.

Whether there is a rival is asked where the starts are proposed, as only the data's own front end can solve from them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from rigcal.arrays import Bools, Floats
from rigcal.optim.normal_equations import solve_symmetric
from rigcal.registration.problem.decisions import Decision, Likelihood, square_root
from rigcal.registration.problem.evidence import Parts
from rigcal.registration.problem.rig_problem import RigProblem
from rigcal.registration.problem.sensors import DEPARTED, FOCAL_LENGTH, GROSS, ROTATION, TRANSLATION
from rigcal.registration.problem.unknowns import POSE

# Evidence is independent if it comes from this many places or more.
MIN_PARTS = 2
# A correction must be better on this share of the parts, each left out in turn.
MIN_BETTER_SHARE = 0.6
# A witness dissents if chance would put it so far from the others this seldom.
_DISSENT = 1e-4
# An error is ruled out if it lies this many sigmas beyond what was measured: one in a hundred would then pass.
_RULED_OUT_SIGMAS = 2.33


@dataclass(frozen=True)
class LeftOut:
    """On how many of the recording's ``parts`` a correction that was fitted without that part is better than none."""

    parts: int
    better_on: int
    gain: float

    @property
    def is_better(self) -> bool:
        return self.parts >= MIN_PARTS and self.gain > 0 and self.better_on >= MIN_BETTER_SHARE * self.parts


@dataclass(frozen=True)
class Vote:
    """How far one ``kind`` of measurement puts a sensor from where all the others do, in radians, metres and sigmas."""

    kind: str
    angle: float
    distance: float
    sigmas: float
    is_veto: bool


@dataclass(frozen=True, eq=False)
class Challenge:
    """``left_out`` is None for data that has no parts.

    ``blind_to`` holds, by group, the size of a gross error that would have gone unnoticed. It is empty if none would.
    """

    left_out: LeftOut | None
    votes: tuple[Vote, ...]
    blind_to: Mapping[str, float]

    @property
    def is_one_place(self) -> bool:
        return self.left_out is not None and self.left_out.parts < MIN_PARTS

    @property
    def veto(self) -> Vote | None:
        return max((vote for vote in self.votes if vote.is_veto), key=lambda vote: vote.sigmas, default=None)


def challenge(problem: RigProblem, decision: Decision, name: str) -> Challenge:
    return Challenge(
        left_out(problem, decision.change, name), _votes(problem, name), _blind_to(problem, decision, name)
    )


def left_out(problem: RigProblem, change: Floats, name: str) -> LeftOut | None:
    parts, pose = problem.parts, problem.layout.columns[POSE, name]
    if parts is None or not (seen := parts.information[:, pose, pose].any(axis=1)).any():
        return None
    moved = problem.marked([key for key in problem.layout.columns if key[1] == name]) & (change != 0)
    gains = _left_out_gains(parts, change, moved)[seen]
    return LeftOut(len(gains), int(np.sum(gains > 0)), float(gains.sum()))


def _left_out_gains(parts: Parts, change: Floats, moved: Bools) -> Floats:
    """For each part: how much lower its cost is, under the ``moved`` numbers as the other parts give them."""
    on_moved = parts.in_terms_of(np.eye(len(change))[:, moved], change)
    # The change is at most as large again without a part, which holds what only that part shows.
    prior_information = np.diag(1 / np.maximum(change[moved] ** 2, np.finfo(float).eps))
    without_each = on_moved.left_out_steps(prior_information) - on_moved.solution(prior_information)
    unchanged = np.broadcast_to(-change[moved], without_each.shape)
    return on_moved.costs(unchanged) - on_moved.costs(without_each)


def _votes(problem: RigProblem, name: str) -> tuple[Vote, ...]:
    """Each kind in turn is given a step of the sensor for itself alone, while all else is free."""
    pose, matters = problem.layout.columns[POSE, name], problem.sensors[name].resolution.matters
    witnesses = [index for index, one in enumerate(problem.evidence) if name in one.poses]
    if len(witnesses) < 2:
        return ()
    jacobian, size = problem.likelihood.jacobian, problem.layout.size
    free = np.hstack(
        [square_root(problem.given.covariance), *(one.directions * one.sigmas for one in problem.departures)]
    )
    owners = np.repeat(np.arange(len(problem.evidence)), [len(one.residuals) for one in problem.likelihoods])
    votes = []
    for index in witnesses:
        by_own_step = jacobian[:, pose] * (owners == index)[:, None]
        extended = Likelihood(np.hstack([jacobian, by_own_step]), problem.likelihood.residuals)
        apart = extended.marginalised(np.vstack([free, np.zeros((6, free.shape[1]))]))
        mean, covariance = Likelihood(apart.jacobian[:, size:], apart.residuals).posterior(np.diag(DEPARTED.pose))
        chi_square = float(mean @ solve_symmetric(covariance, mean))
        angle, distance = np.linalg.norm((mean * DEPARTED.pose).reshape(2, 3), axis=1).tolist()
        is_veto = chi_square > chdtri(6, _DISSENT) and (angle > matters.rotation or distance > matters.translation)
        votes.append(Vote(problem.evidence[index].kind, angle, distance, float(np.sqrt(chi_square)), bool(is_veto)))
    return tuple(votes)


def _blind_to(problem: RigProblem, decision: Decision, name: str) -> dict[str, float]:
    """Each group that was taken as given is freed by itself, from the result, to see how far off it could still be.

    Two errors that cancel, as a time offset and a shift along the road can, would be a coincidence.
    """
    likelihood = problem.likelihood.marginalised(square_root(problem.given.covariance))
    at_result = Likelihood(likelihood.jacobian, likelihood.residuals + likelihood.jacobian @ decision.change)
    found = [one for one in problem.departures if decision.measured[one.name].found]
    blind = {}
    for departure in problem.departures:
        group, owner = departure.name
        if owner != name or group not in (ROTATION, TRANSLATION, FOCAL_LENGTH) or departure in found:
            continue
        # What moved would have made up for a wrong lens.
        making_up = [one.directions * one.sigmas for one in found if group == FOCAL_LENGTH]
        remaining = at_result.marginalised(np.hstack([np.zeros((problem.layout.size, 0)), *making_up]))
        mean, covariance = remaining.posterior(departure.directions * departure.sigmas)
        reach = (
            np.linalg.norm(mean) + _RULED_OUT_SIGMAS * np.sqrt(np.linalg.eigvalsh(covariance)[-1])
        ) * departure.sigmas[0]
        if reach > GROSS[group]:
            blind[group] = float(reach)
    return blind
