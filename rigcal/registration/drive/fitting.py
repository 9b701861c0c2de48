"""Rounds of matching and solving for one mount, and what each part of the drive says about it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import Transform
from rigcal.optim.least_squares import Solution, State, Term, solve
from rigcal.optim.normal_equations import NormalEquations, ResidualBlock
from rigcal.registration.drive.cues import Cue, Matched
from rigcal.registration.drive.path import MOUNT_SIZE, Mount, by_unknown

# A prior this tight holds a number where it is.
HELD = 1e-7
_STEPS_A_ROUND = 3
MAX_FINAL_STEPS = 40
# In squared sigmas. Thousands of correlated residuals make a smaller gain meaningless.
_TOLERANCE = 0.2
# The measurements are cut by time into at most this many parts, whose scatter gives the uncertainty.
MAX_PARTS = 12


@dataclass(frozen=True, eq=False)
class MountPrior:
    """r = (x - mean) / sigma, over the mount's eight numbers."""

    mean: Mount
    sigmas: Floats

    def holding(self, *numbers: int | slice | Bools) -> MountPrior:
        sigmas = self.sigmas.copy()
        for which in numbers:
            sigmas[which] = HELD
        return replace(self, sigmas=sigmas)

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        residuals = self.mean.step_to(Mount.of(state)) / self.sigmas
        return ResidualBlock(residuals[:, None], by_unknown(np.diag(1 / self.sigmas)))


@dataclass(frozen=True, eq=False)
class Fit:
    solution: Solution
    matched: Mapping[str, Matched]

    @property
    def mount(self) -> Mount:
        return Mount.of(self.solution.state)

    def parts(self) -> tuple[Floats, Floats]:
        """The (cue, part, 8, 8) information and the (cue, part, 8) gradient at the fit, with no prior."""
        stamps = [term.stamps for matched in self.matched.values() for term in matched.terms]
        instants = np.unique(np.concatenate([np.zeros(0), *stamps]))
        starts = [own[0] for own in np.array_split(instants, min(MAX_PARTS, len(instants)))] if len(instants) else []
        information = np.zeros((len(self.matched), len(starts), MOUNT_SIZE, MOUNT_SIZE))
        gradients = np.zeros(information.shape[:3])
        blocks = iter(self.solution.blocks)
        for cue, matched in enumerate(self.matched.values()):
            own = [(next(blocks), np.searchsorted(starts, term.stamps, side="right") - 1) for term in matched.terms]
            for part in range(len(starts)):
                selected = [block.select(part_of == part) for block, part_of in own]
                equations = NormalEquations.of(selected, self.solution.equations.layout)
                information[cue, part], gradients[cue, part] = equations.reduced()
        return information, gradients


@dataclass(frozen=True, eq=False)
class Alignment:
    """A fit in which all is free, under a wide ``prior``. ``doubt`` says why it may be chance, as a clause."""

    fit: Fit
    prior: MountPrior
    doubt: str | None
    score: float = 0


def prior_about(found: Mount, start: Mount | None, sigmas: Floats) -> MountPrior:
    """For a mount that a search found: its own rotation, and the rest from the start or else at the LiDAR."""
    start = start or Mount(Transform())
    return MountPrior(replace(start, pose=Transform.from_parts(found.pose.rotation, start.pose.translation)), sigmas)


def fit_mount(
    cues: Sequence[Cue],
    start: Mount | Fit,
    prior: MountPrior,
    slacks: Sequence[float] | Floats,
    *,
    settle: bool = False,
) -> Fit:
    """One round for each slack. With ``settle`` the last solve runs until it converges."""
    views = sum(cue.views for cue in cues)
    state = start.state(views) if isinstance(start, Mount) else start.solution.state
    for number, slack in enumerate(slacks, 1):
        matched = {cue.name: cue.match(state, slack) for cue in cues}
        steps = MAX_FINAL_STEPS if settle and number == len(slacks) else _STEPS_A_ROUND
        fit = solve_matched(matched, state, prior, steps)
        state = fit.solution.state
    return fit


def solve_matched(matched: Mapping[str, Matched], state: State, prior: MountPrior, steps: int = MAX_FINAL_STEPS) -> Fit:
    terms: list[Term] = [*(term for own in matched.values() for term in own.terms), prior]
    # A held number starts at its value, or the first step would be all about it.
    mount = Mount.of(state)
    held = mount.retracted(np.where(prior.sigmas <= HELD, mount.step_to(prior.mean), 0))
    state = replace(held.state(0), local_poses=state.local_poses)
    return Fit(solve(terms, state, iterations=steps, tolerance=_TOLERANCE), matched)
