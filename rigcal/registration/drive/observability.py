"""Which of a mount's numbers the recording shows to be off, which it confirms, and which it cannot see."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from rigcal.arrays import Bools, Floats
from rigcal.optim.least_squares import Solution
from rigcal.registration.drive.cues import Matched
from rigcal.registration.drive.fitting import HELD, Alignment, Fit, MountPrior, solve_matched
from rigcal.registration.drive.path import MOUNT_SIZE, READOUT, ROTATION, TIME_OFFSET, TRANSLATION, Mount
from rigcal.registration.drive.uncertainty import Linearised
from rigcal.registration.stereo.observability import Status


def per_number(degrees: float, metres: float, time_offset: float, readout: float) -> Floats:
    return np.array([*[np.radians(degrees)] * 3, *[metres] * 3, time_offset, readout])


# A number is observed if the recording alone gives it to this sigma.
MAX_SIGMAS = per_number(0.17, 0.025, 0.006, 0.005)
# The sigmas of a calibration that states none, of a guess, and of knowing only that the sensor is on the vehicle.
UNSTATED_SIGMAS = per_number(1, 0.1, 0.02, 0.01)
GUESS_SIGMAS = per_number(5, 0.2, 0.02, 0.01)
UNKNOWN_SIGMAS = per_number(90, 1, 0.02, 0.01)
# The prior of the fit in which all is free. It only keeps what is not observed from running away.
FREE_SIGMAS = per_number(15, 0.3, 0.1, 0.03)
FREE_SIGMAS_UNKNOWN = per_number(15, 1, 0.1, 0.03)
# Errors of the given lens and of the lasers' angles move all cues alike, so no scatter shows them. A focal length that
# is 0.15% off moves a camera by 2 cm. They count in a result's covariance, and not in deciding what moves.
_UNSEEN_ERROR = per_number(0.04, 0.02, 0, 0)
# A change counts if chance would give it this seldom.
_FALSE_ALARM = 1e-3
# A sensor's origin is itself a matter of a centimetre or two, so a translation that is off by less is left. Metres.
MIN_TRANSLATION_CHANGE = 0.035
# Rolling shutters take 8 ms or more. A lens's error feigns a few.
MIN_READOUT_CHANGE = 0.006
# The scatter of fewer parts than this is no ground to move a translation on.
MIN_PARTS_FOR_TRANSLATION = 5
MIN_PARTS = 2
# A correction must be better on this share of the parts, each left out in turn.
MIN_BETTER_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of a mount beforehand. A calibration stays unless it is shown to be off; a guess does not."""

    mount: Mount | None
    covariance: Floats
    is_calibration: bool = False

    @property
    def free_sigmas(self) -> Floats:
        return FREE_SIGMAS if self.mount else FREE_SIGMAS_UNKNOWN


@dataclass(frozen=True, eq=False)
class MountEstimate:
    """``mount`` is the result, and ``covariance`` is its 8x8 one.

    ``found`` is the step from ``start`` that the recording asks for, and ``sigmas`` is how well it gives that.
    ``better_on`` counts the ``parts`` of the recording on which a fit that left them out beat the start.
    """

    start: Mount
    mount: Mount
    covariance: Floats
    found: Floats
    sigmas: Floats
    statuses: tuple[Status, ...]
    parts: int
    better_on: int
    solution: Solution
    matched: Mapping[str, Matched] = field(default_factory=dict)
    # A correction was called for, and failed on the parts left out.
    rejected: bool = False

    @property
    def moved(self) -> bool:
        return "moved" in self.statuses

    def having(self, status: Status) -> Bools:
        return np.array(self.statuses) == status


def settle_mount(alignment: Alignment, start: Start) -> MountEstimate:
    """Decide on the readout, the translation, the rotation and the time offset in turn, each given those before."""
    decision = _Decision(alignment, start)
    decision.decide(READOUT, must_differ=True, least=MIN_READOUT_CHANGE)
    if start.mount is None:
        # Nothing else is known of the translation, so it is the clock that must be taken on trust.
        decision.decide(TIME_OFFSET, must_differ=False)
    few = decision.linear.information.shape[1] < MIN_PARTS_FOR_TRANSLATION
    must_differ = start.is_calibration and not decision.translation_would_turn_it()
    decision.decide(TRANSLATION, must_differ, MIN_TRANSLATION_CHANGE, blind=few)
    decision.decide(ROTATION, start.is_calibration)
    if start.mount is not None:
        decision.decide_time_offset()
    return decision.concluded(alignment.fit)


class _Decision:
    def __init__(self, alignment: Alignment, start: Start) -> None:
        self.linear, self._start = Linearised.of(alignment.fit), start
        self._prior = MountPrior(start.mount or alignment.prior.mean, alignment.prior.sigmas)
        self._free_prior = alignment.prior
        self._prior_covariance = np.diag(alignment.prior.sigmas**2)
        self._found, self._sigmas = np.zeros((2, MOUNT_SIZE))
        self._statuses = np.full(MOUNT_SIZE, "fixed", dtype=object)

    def decide(self, numbers: int | slice, must_differ: bool, least: float = 0, blind: bool = False) -> None:
        which = np.zeros(MOUNT_SIZE, bool)
        which[numbers] = True
        which &= self._prior.sigmas > HELD
        # A rotation is judged as if the held translation were right, since the two are only ever used together.
        covariance = self._measure(which, trusting_held=numbers == ROTATION)
        observed = which & (self._sigmas < MAX_SIGMAS) & (not blind)
        moves = not must_differ or self._differs(observed, covariance, least)
        self._statuses[which] = "unobserved"
        self._statuses[observed] = "moved" if moves else "confirmed"
        if least and not moves:
            # A gap that is too small to act on, and too large to ignore, confirms nothing.
            self._statuses[observed & (np.abs(self._found) > least)] = "unobserved"
        held = which & ~observed if moves else which
        if self._start.mount is None:
            # There is no value to hold a pose at, so the best estimate stands, with its own sigma.
            held[:TIME_OFFSET] = False
        self._hold(held, observed)

    def translation_would_turn_it(self) -> bool:
        """Whether a right rotation would be turned only to make up for the translation, if that were held."""
        rotation, translation = np.zeros((2, MOUNT_SIZE), bool)
        rotation[ROTATION] = translation[TRANSLATION] = True
        if self._differs(rotation, self._measure(rotation)):
            return False
        held = copy(self)
        held._prior, held._found, held._sigmas = self._prior.holding(translation), *np.zeros((2, MOUNT_SIZE))
        return held._differs(rotation, held._measure(rotation, trusting_held=True))

    def decide_time_offset(self) -> None:
        """It stays free in the fit, where it takes up a wrong translation along the road. That counts in its sigma."""
        which = np.arange(MOUNT_SIZE) == TIME_OFFSET
        covariance = self._measure(which)
        observed = self._sigmas[TIME_OFFSET] < MAX_SIGMAS[TIME_OFFSET]
        if self._differs(which, covariance) or (observed and not self._start.is_calibration):
            self._statuses[TIME_OFFSET] = "moved"
        else:
            self._statuses[TIME_OFFSET] = "confirmed" if observed else "unobserved"

    def concluded(self, free: Fit) -> MountEstimate:
        before = self._prior.mean
        fit = solve_matched(free.matched, free.solution.state, self._fitting_prior())
        covariance = self.linear.covariance(self._fitting_prior(), self._prior_covariance)
        gains = self.linear.left_out_gains(self._fitting_prior(), before)
        better = len(gains) >= MIN_PARTS and gains.sum() > 0 and np.mean(gains > 0) >= MIN_BETTER_SHARE
        moved = self._statuses == "moved"
        rejected = self._start.is_calibration and bool(moved.any()) and not better
        if rejected:
            self._statuses[moved], covariance = "unobserved", self._start.covariance
        written = self._statuses == "moved"
        written[:TIME_OFFSET] |= self._start.mount is None
        covariance = covariance + np.diag(written * _UNSEEN_ERROR**2)
        mount = before.retracted(np.where(written, before.step_to(fit.mount), 0)) if written.any() else before
        return MountEstimate(
            before,
            mount,
            covariance,
            self._found,
            self._sigmas,
            tuple(self._statuses),
            len(gains),
            int(np.sum(gains > 0)),
            fit.solution,
            fit.matched,
            rejected,
        )

    def _fitting_prior(self) -> MountPrior:
        """A free rotation is drawn to where the search found it, as the start's may be far off."""
        held = (self._prior.sigmas[ROTATION] <= HELD).any()
        return self._prior if held else MountPrior(self._free_prior.mean, self._prior.sigmas)

    def _measure(self, which: Bools, trusting_held: bool = False) -> Floats:
        doubted = (self._prior.sigmas > HELD) | (not trusting_held)
        covariance = self.linear.covariance(self._fitting_prior(), self._prior_covariance * np.outer(doubted, doubted))
        self._found[which] = self._prior.mean.step_to(self.linear.solved(self._fitting_prior()))[which]
        self._sigmas[which] = np.sqrt(np.diag(covariance))[which]
        return covariance

    def _differs(self, which: Bools, covariance: Floats, least: float = 0) -> bool:
        change = self._found[which]
        if not np.linalg.norm(change) > least:
            return False
        return bool(
            change @ np.linalg.solve(covariance[np.ix_(which, which)], change) > chdtri(len(change), _FALSE_ALARM)
        )

    def _hold(self, held: Bools, observed: Bools) -> None:
        """A held number keeps the start's variance, or less if the recording confirms it."""
        stated = np.diag(self._start.covariance)
        shown = np.where(observed, self._sigmas**2 + self._found**2, np.inf)
        shrink = np.sqrt(np.minimum(1, shown / np.maximum(stated, HELD**2)))
        self._prior_covariance[np.ix_(held, held)] = (self._start.covariance * np.outer(shrink, shrink))[
            np.ix_(held, held)
        ]
        self._prior = self._prior.holding(held)
