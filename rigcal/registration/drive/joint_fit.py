"""All sensors of a drive in one solve, and what each kind of measurement then says of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats, Ints
from rigcal.models.optics.glass_modes import MODE_COUNT, glass_modes
from rigcal.optim.jackknife import consecutive_folds
from rigcal.optim.least_squares import State, Term, solve
from rigcal.optim.normal_equations import Key, Layout
from rigcal.registration.drive.factors import TimedTerm, no_corrections
from rigcal.registration.drive.fitting import TOLERANCE, Alignment
from rigcal.registration.drive.scan_errors import SCAN_ERRORS
from rigcal.registration.drive.track_factor import OdometryTerm, TrackFactor, TrackTerm
from rigcal.registration.problem import nuisances
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.evidence import MAX_PARTS, Evidence, Parts
from rigcal.registration.problem.sensors import DEPARTED
from rigcal.registration.problem.unknowns import (
    GLASS,
    LENS,
    POSE,
    RANGE_OFFSET,
    READOUT,
    TIME_OFFSET,
    lens_directions,
)

# Each sensor is at its own optimum already, so only the corrections that they share have to settle.
_JOINT_STEPS = 3
_ELEVATION_OFFSET = "elevation_offset"
_LIDAR_FRAME = "lidar_frame"
_UNSEEN_MOTION = "unseen_motion"
_FEIGNED_LENS = "feigned_lens"
_FEIGNED_GLASS = "feigned_glass"
_UNSEEN_SIGMAS = np.r_[nuisances.UNSEEN_ROTATION, nuisances.UNSEEN_TRANSLATION]
_ALIKE_SIZE = 10


def drive_evidence(lidar: str, alignments: Sequence[Alignment], has_unseen_motion: bool = False) -> list[Evidence]:
    """One for each kind of measurement, over the unknowns of all the sensors and the errors of this LiDAR."""
    terms, corrections = _with_shared_corrections(alignments)
    states = [one.fit.sensor.as_state(corrections, one.prior.frees_lens) for one in alignments]
    poses = {key: pose for state in states for key, pose in state.poses.items()}
    state = State(poses, {key: value for state in states for key, value in state.vectors.items()}, corrections)
    if len(corrections) < sum(len(one.fit.corrections) for one in alignments):
        everything: list[Term] = [term for one in alignments for term in one.prior.terms]
        everything += [term for of_kind in terms.values() for term in of_kind]
        state = solve(everything, state, iterations=_JOINT_STEPS, tolerance=TOLERANCE).state
    tested = {one.fit.sensor.glass_key: np.zeros(MODE_COUNT) for one in alignments if one.prior.lens.glass == "tested"}
    state = replace(state, vectors={**state.vectors, **tested, SCAN_ERRORS: np.zeros(2)})

    layout = state.layout(fixed=())
    widest, alike = _widest_prior(layout, alignments), _moving_all_alike(layout, alignments)
    part_count = min(MAX_PARTS, max(one.place_count for one in alignments))
    part_starts = _part_starts([term.stamps for of_kind in terms.values() for term in of_kind], part_count)
    poses_by_name = {name: pose for (_, name), pose in state.poses.items()}
    values = {key: value for key, value in state.vectors.items() if key != SCAN_ERRORS}
    unseen = {(_UNSEEN_MOTION, lidar): _UNSEEN_SIGMAS} if has_unseen_motion else {}
    evidence = []
    for kind, of_kind in terms.items():
        parts = _parts(of_kind, state, layout, part_starts)
        biases = _biases(kind, lidar)
        whole, jacobian, sigmas = _with_nuisances(lidar, layout, alike, biases | unseen)
        likelihood = parts.likelihood(widest)
        likelihood = Likelihood(likelihood.jacobian @ jacobian, likelihood.residuals)
        parts = parts.in_terms_of(jacobian, np.zeros(layout.size))
        evidence.append(
            Evidence(kind, lidar, poses_by_name, values, whole, likelihood, parts, sigmas, considered=frozenset(biases))
        )
    return evidence


def bias_key(kind: str, lidar: str) -> Key:
    return f"{kind}_bias", lidar


def _with_shared_corrections(alignments: Sequence[Alignment]) -> tuple[dict[str, list[TimedTerm]], Floats]:
    """The terms by kind. Pairs of frames between the same two scans get one correction, whichever camera took them."""
    terms: dict[str, list[TimedTerm]] = defaultdict(list)
    odometries = {
        one.fit: term
        for one in alignments
        for matches in one.fit.matches.values()
        for term in matches.terms
        if isinstance(term, OdometryTerm)
    }
    spans = np.unique(np.vstack([np.zeros((0, 2)), *(term.spans for term in odometries.values())]), axis=0)
    corrections, stamps = no_corrections(len(spans)), np.zeros(len(spans))
    slots: dict[object, Ints] = {}
    for fit, odometry in odometries.items():
        slots[fit] = (odometry.spans[:, None] == spans).all(axis=2).argmax(axis=1)
        corrections[slots[fit]], stamps[slots[fit]] = fit.corrections, odometry.stamps
    for fit in (one.fit for one in alignments):
        for kind, matches in fit.matches.items():
            for term in matches.terms:
                if isinstance(term, TrackTerm):
                    terms[kind].append(term.with_slots(slots[fit], stamps))
                elif not isinstance(term, OdometryTerm):
                    terms[kind].append(term)
    if odometries:
        sigmas = np.median([term.sigmas for term in odometries.values()], axis=0)
        terms[TrackFactor.kind].append(OdometryTerm(stamps, spans, sigmas))
    return terms, corrections


def _part_starts(stamps: Sequence[Floats], count: int) -> Floats:
    instants = np.unique(np.concatenate(stamps))
    return instants[np.unique(consecutive_folds(instants, count), return_index=True)[1]]


def _parts(terms: Sequence[TimedTerm], state: State, layout: Layout, starts: Floats) -> Parts:
    blocks = [(term.evaluate(state, True), np.searchsorted(starts, term.stamps, side="right") - 1) for term in terms]
    by_part = ([block.select(part_of == part) for block, part_of in blocks] for part in range(len(starts)))
    return Parts.of(by_part, layout)


def _widest_prior(layout: Layout, alignments: Sequence[Alignment]) -> Floats:
    """A square root of the covariance that the unknowns have before any data."""
    sigmas: dict[Key, Floats | list[float]] = {SCAN_ERRORS: [nuisances.ELEVATION_OFFSET, nuisances.RANGE_OFFSET]}
    roots = {}
    for one in alignments:
        name, camera = one.fit.sensor.name, one.prior.mean.camera
        sigmas[POSE, name] = DEPARTED.pose
        sigmas[TIME_OFFSET, name], sigmas[READOUT, name] = [DEPARTED.time_offset], [DEPARTED.readout]
        if camera:
            roots[LENS, name] = np.linalg.cholesky(one.prior.lens.covariance(camera))
        if camera and (GLASS, name) in layout.columns:
            sigmas[GLASS, name] = glass_modes(camera.image_size).sigmas
    roots |= {key: np.diag(sigma) for key, sigma in sigmas.items()}
    return np.asarray(block_diag(*(roots[key] for key in layout.columns)))


def _biases(kind: str, lidar: str) -> dict[Key, Floats]:
    """Each moves every sensor alike. Its sigmas are for the pose and the time offset, or the lens's departures."""
    feigned = np.array([nuisances.FEIGNED_FOCAL, nuisances.FEIGNED_DISTORTION, nuisances.FEIGNED_DISTORTION])
    of_lidar = np.repeat([nuisances.LASER_ANGLES, nuisances.LASER_ORIGIN], 3)
    of_kind = np.repeat([nuisances.WITNESS_ROTATION, nuisances.WITNESS_TRANSLATION], 3)
    return {
        (_LIDAR_FRAME, lidar): np.r_[of_lidar, nuisances.WITNESS_DELAY],
        bias_key(kind, lidar): np.r_[of_kind, nuisances.WITNESS_DELAY],
        (_FEIGNED_LENS, lidar): feigned,
        (_FEIGNED_LENS, f"{lidar} {kind}"): feigned,
    }


def _moving_all_alike(layout: Layout, alignments: Sequence[Alignment]) -> Floats:
    """(unknowns, 10): their change with a step of every pose, time offset, focal length and distortion."""
    directions = np.zeros((layout.size, _ALIKE_SIZE))
    for one in alignments:
        name, camera = one.fit.sensor.name, one.prior.mean.camera
        directions[layout.indices([(POSE, name), (TIME_OFFSET, name)]), :7] = np.eye(7)
        if camera and (LENS, name) in layout.columns:
            directions[layout.columns[LENS, name], 7:] = np.hstack(lens_directions(camera))
    return directions


def _with_nuisances(
    lidar: str, layout: Layout, alike: Floats, sigmas: Mapping[Key, Floats]
) -> tuple[Layout, Floats, dict[Key, Floats]]:
    """The layout with the nuisances' columns, the Jacobian of the solver's unknowns by those, and all their sigmas."""
    scan_errors = {
        (_ELEVATION_OFFSET, lidar): np.array([nuisances.ELEVATION_OFFSET]),
        (RANGE_OFFSET, lidar): np.array([nuisances.RANGE_OFFSET]),
    }
    sizes = {key: len(columns) for key, columns in layout.columns.items() if key != SCAN_ERRORS}
    glazed = [name for kind, name in layout.columns if kind == GLASS]
    feigned = {(_FEIGNED_GLASS, name): np.full(MODE_COUNT, nuisances.FEIGNED_GLASS) for name in glazed}
    priors = {**scan_errors, **feigned, **sigmas}
    whole = Layout(sizes | {key: len(prior) for key, prior in priors.items()}, 0, 0)
    jacobian = np.zeros((layout.size, whole.size))
    jacobian[layout.indices([*sizes, SCAN_ERRORS]), whole.indices([*sizes, *scan_errors])] = 1
    for key, prior in sigmas.items():
        jacobian[:, whole.columns[key]] = alike[:, -len(prior) :] if key[0] == _FEIGNED_LENS else alike[:, : len(prior)]
    for name in glazed:
        jacobian[layout.columns[GLASS, name], whole.columns[_FEIGNED_GLASS, name]] = 1
    return whole, jacobian, priors
