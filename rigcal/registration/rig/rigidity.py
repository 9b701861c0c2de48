"""Whether the rig stayed rigid: a change-point test over the views in their order.

A score test, or a run of dropped views, proposes where a sensor moved. The rig is then solved again with that sensor as
two, one before and one after, and the gap between those decides. Chance alone proposes on many sound rigs, so the score
test's proposal is first tried from the solution at hand, which takes a tenth of the time of a fresh start.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import TypeVar

import numpy as np

from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.assumptions import Assumptions
from rigcal.registration.rig.bundle_adjustment import JointFit, log_noise, with_sensor_split
from rigcal.registration.rig.cross_validation import equations_of_parts
from rigcal.registration.rig.knocks import MIN_ANGLE, MIN_DISTANCE, Knock
from rigcal.registration.rig.uncertainty import noise_tree
from rigcal.targets.observations import View

Value = TypeVar("Value")
# Solves a rig from these views, camera fits and LiDARs. None if no two sensors link.
Solver = Callable[[Sequence[View], Mapping[str, CameraFit], Sequence[str]], JointFit | None]

# The views are tested in at most so many runs.
MAX_RUNS = 24
# A knock is mostly a rotation. These are its prior's sigmas, in radians and metres.
_SLIP_SIGMA = 0.003
_KNOCK_SIGMAS = np.repeat([np.radians(3), _SLIP_SIGMA], 3)
# A knock inflates the estimated noise and so hides from the score test. That only proposes, and its limit is low.
_PROPOSING_CHI_SQUARE = 14.0
MAX_PROPOSALS = 4
# The gap's chi-square of six. Real halves that differ in range reach 30. Less proof is needed beside a run that was
# dropped, or beside a score that chance reaches about once in 100,000 rigs.
_DECIDING_CHI_SQUARE = 45.0
_DECIDING_CHI_SQUARE_IF_BACKED = 17.0
_BACKING_SCORE = 40.0
MIN_RUN = 2
# The split rig may lose the sightings of one view by chance. With more lost, it is the worse explanation.
MAX_LOST_SIGHTINGS = 2
# A proposal gets its fresh start if the quick trial reaches these shares of the limits. On small simulated knocks it
# gives the size to a fifth, and between a quarter and all of the chi-square.
_PLAUSIBLE_SIZE_SHARE = 0.5
_PLAUSIBLE_CHI_SQUARE_SHARE = 0.25


def find_knock(
    fit: JointFit, assumptions: Assumptions, views: Sequence[View], fits: Mapping[str, CameraFit], solve: Solver
) -> Knock | None:
    """``views`` are all that were detected, in the order of the recording."""
    held = {name: fit_.with_camera(fit.model.cameras[name]) for name, fit_ in fits.items() if name in fit.model.cameras}
    scored = [knock for knock in _largest_score(fit, assumptions) if _is_plausible(knock, fit, views)]
    proposals = [*_dropped_runs(fit, views), *scored][:MAX_PROPOSALS]
    tested = [found for knock in proposals if (found := _tested(knock, fit, views, held, solve))]
    return max(tested, key=lambda found: found[0])[1] if tested else None


def _largest_score(fit: JointFit, assumptions: Assumptions) -> Iterator[Knock]:
    """With H and g those of the views after a split, and C the full covariance, a pose step p for those views has the
    precision H_pp - H_p C H_p^T, and the gradient g_p - H_p C g.
    """
    names = [view.name for view in fit.problem.views]
    runs = np.array_split(np.arange(len(names)), min(len(names), MAX_RUNS))
    sensors = [*fit.model.lidars, *fit.model.cameras]
    poses = assumptions.layout.indices(("pose", name) for name in sensors)
    parts = [(matrix[poses], gradient[poses]) for matrix, gradient in equations_of_parts(assumptions.solution, runs)]
    rows, gradients = (np.cumsum(part[::-1], axis=0)[::-1] for part in map(np.array, zip(*parts, strict=True)))
    best = None
    for split in range(1, len(runs)):
        for number, sensor in enumerate(sensors):
            block = slice(6 * number, 6 * number + 6)
            response = rows[split, block] @ assumptions.covariance
            precision = (
                rows[split, block][:, poses[block]] - response @ rows[split, block].T + np.diag(_KNOCK_SIGMAS**-2)
            )
            gradient = gradients[split, block] - response @ assumptions.gradient
            score = float(gradient @ np.linalg.solve(precision, gradient))
            if score > (best.score if best and best.score else _PROPOSING_CHI_SQUARE):
                best = Knock(sensor, names[runs[split][0]], score)
    if best:
        yield replace(best, sensor=sensors[0]) if len(sensors) == 2 else best


def _dropped_runs(fit: JointFit, views: Sequence[View]) -> Iterator[Knock]:
    """Where the views in which sensors disagree begin or end, if most of them lie together at one end."""
    kept = {view.name: view.sensors for view in fit.problem.views}
    shared = [
        (view.name, seen) for view in views if len(seen := [*view.scans, *view.images]) > 1 and view.motion is None
    ]
    lost = np.array(
        [any(name in fit.model.poses and name not in kept.get(view, ()) for name in seen) for view, seen in shared]
    )
    if lost.sum() < MIN_RUN:
        return
    # A kept view within a run costs as much as a dropped one gains.
    gains = np.cumsum(2 * lost - 1)
    before, after = gains[:-1], gains[-1] - gains[:-1]
    if max(before.max(), after.max()) < MIN_RUN:
        return
    at_end = after.max() >= before.max()
    split = 1 + int((after if at_end else before).argmax())
    run = shared[split:] if at_end else shared[:split]
    suspects = [name for name in [*fit.model.lidars, *fit.model.cameras] if any(name in seen for _, seen in run)]
    suspects.sort(key=lambda name: sum(name in kept.get(view, ()) for view, _ in run) * (len(suspects) > 2))
    for name in suspects[: 1 if len(suspects) == 2 else MAX_PROPOSALS - 1]:
        yield Knock(name, shared[split][0], None)


def _is_plausible(knock: Knock, fit: JointFit, views: Sequence[View]) -> bool:
    first = [view.name for view in fit.problem.views].index(knock.first_after)
    chi_square, angle, distance = _gap(with_sensor_split(fit, knock.sensor, knock.later, first), knock)
    # Only a fresh start can regain the sightings that were dropped, and with those less proof is needed.
    offered = sum(count for view in views if (count := len(view.images) + len(view.scans)) > 1)
    limit = _deciding_limit(knock, offered - _sightings(fit))
    is_large = max(angle / MIN_ANGLE, distance / MIN_DISTANCE) > _PLAUSIBLE_SIZE_SHARE
    return is_large and chi_square > _PLAUSIBLE_CHI_SQUARE_SHARE * limit


def _deciding_limit(knock: Knock, dropped_sightings: int) -> float:
    is_backed = dropped_sightings >= MIN_RUN or (knock.score or 0) > _BACKING_SCORE
    return _DECIDING_CHI_SQUARE_IF_BACKED if is_backed else _DECIDING_CHI_SQUARE


def _tested(
    knock: Knock, fit: JointFit, views: Sequence[View], fits: Mapping[str, CameraFit], solve: Solver
) -> tuple[tuple[int, float], Knock] | None:
    """The knock with its size, behind a key that ranks it. None if the split rig does not bear it out."""
    solved = _solved_apart(knock, fit, views, fits, solve)
    if solved and (corrected := _with_split_corrected(knock, fit, solved)):
        knock, solved = corrected, _solved_apart(corrected, fit, views, fits, solve)
    if solved is None:
        return None
    chi_square, angle, distance = _gap(solved, knock)
    regained = _sightings(solved) - _sightings(fit)
    limit = _deciding_limit(knock, regained)
    if chi_square < limit or (angle < MIN_ANGLE and distance < MIN_DISTANCE) or regained < -MAX_LOST_SIGHTINGS:
        return None
    # The right sensor leaves the least noise.
    noise = log_noise({key: solved.model.noise.get(key, sigmas) for key, sigmas in fit.model.noise.items()})
    return (regained, -noise), replace(knock, angle=angle)


def _solved_apart(
    knock: Knock, fit: JointFit, views: Sequence[View], fits: Mapping[str, CameraFit], solve: Solver
) -> JointFit | None:
    """The rig from a fresh start, with the sensor as two. None unless both are placed."""
    sensor, later = knock.sensor, knock.later
    split = [view.name for view in views].index(knock.first_after)

    def renamed(sightings: Mapping[str, Value]) -> dict[str, Value]:
        return {later if name == sensor else name: one for name, one in sightings.items()}

    after = [replace(view, images=renamed(view.images), scans=renamed(view.scans)) for view in views[split:]]
    more_fits = {**fits, later: fits[sensor]} if sensor in fits else fits
    solved = solve([*views[:split], *after], more_fits, [*fit.model.lidars, *([] if sensor in fits else [later])])
    return solved if solved and {sensor, later} <= solved.model.poses.keys() else None


def _with_split_corrected(knock: Knock, fit: JointFit, solved: JointFit) -> Knock | None:
    """A proposal may be a view or two off. The views that it puts on the wrong side of the split are then dropped."""
    names = [view.name for view in fit.problem.views]
    if knock.first_after not in names:
        return None
    linked = {view.name for view in solved.problem.views if len(view.sensors) > 1}
    shared = [view.name for view in fit.problem.views if len(view.sensors) > 1]
    split = sum(names.index(name) < names.index(knock.first_after) for name in shared)
    lost_before = len(list(takewhile(lambda name: name not in linked, reversed(shared[:split]))))
    lost_after = len(list(takewhile(lambda name: name not in linked, shared[split:])))
    corrected = split + lost_after if lost_after else split - lost_before
    return replace(knock, first_after=shared[corrected]) if corrected != split and 0 < corrected < len(shared) else None


def _gap(solved: JointFit, knock: Knock) -> tuple[float, float, float]:
    """The chi-square, the angle and the distance between the sensor before the knock and after it."""
    sensor, later = knock.sensor, knock.later
    gap, covariance = solved.model.transform(sensor, later), noise_tree(solved).covariance(sensor, later)
    step, covariance = local_coordinates(Transform(), gap), np.asarray(covariance)
    # Two sets of views at unlike ranges differ by a rotation and a translation that cancel at the boards. A knock does
    # not, so the gap is taken as it is most likely if its translation is small.
    gain = covariance[:, 3:] @ np.linalg.inv(covariance[3:, 3:] + _SLIP_SIGMA**2 * np.eye(3))
    step, covariance = step - gain @ step[3:], covariance - gain @ covariance[3:]
    chi_square = float(step @ np.linalg.solve(covariance, step))
    angle, distance = np.linalg.norm(step.reshape(2, 3), axis=1)
    return chi_square, float(angle), float(distance)


def _sightings(fit: JointFit) -> int:
    return sum(len(view.sensors) for view in fit.problem.views if len(view.sensors) > 1)
