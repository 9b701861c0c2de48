"""All sensors of a drive in one solve, and what each kind of measurement then says of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats, Ints
from rigcal.optim.jackknife import consecutive_folds
from rigcal.optim.least_squares import State, Term, solve
from rigcal.optim.normal_equations import Key, Layout, NormalEquations
from rigcal.registration.drive.factors import TimedTerm, no_corrections
from rigcal.registration.drive.fitting import TOLERANCE, Alignment
from rigcal.registration.drive.scan_errors import SCAN_ERRORS
from rigcal.registration.drive.track_factor import OdometryTerm, TrackFactor, TrackTerm
from rigcal.registration.problem import nuisances
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.evidence import Evidence, Parts
from rigcal.registration.problem.sensors import DEPARTED, open_lens_covariance
from rigcal.registration.problem.unknowns import LENS, POSE, RANGE_OFFSET, READOUT, TIME_OFFSET

# The measurements are cut by time into at most this many parts, whose scatter gives the uncertainty.
MAX_PARTS = 12
# Each sensor is at its own optimum already, so only the corrections that they share have to settle.
_JOINT_STEPS = 3
_ELEVATION_OFFSET = "elevation_offset"
_LIDAR_FRAME = "lidar_frame"


def drive_evidence(lidar: str, alignments: Sequence[Alignment]) -> list[Evidence]:
    """One for each kind of measurement, over the unknowns of all the sensors and the errors of this LiDAR."""
    terms, corrections = _with_shared_corrections(alignments)
    states = [one.fit.sensor.as_state(corrections, one.prior.frees_lens) for one in alignments]
    poses = {key: pose for state in states for key, pose in state.poses.items()}
    state = State(poses, {key: value for state in states for key, value in state.vectors.items()}, corrections)
    if len(corrections) < sum(len(one.fit.corrections) for one in alignments):
        everything: list[Term] = [term for one in alignments for term in one.prior.terms]
        everything += [term for of_kind in terms.values() for term in of_kind]
        state = solve(everything, state, iterations=_JOINT_STEPS, tolerance=TOLERANCE).state
    state = replace(state, vectors={**state.vectors, SCAN_ERRORS: np.zeros(2)})

    layout = state.layout(fixed=())
    widest = _widest_prior(layout, alignments)
    part_starts = _part_starts([term.stamps for of_kind in terms.values() for term in of_kind])
    evidence = []
    for kind, of_kind in terms.items():
        parts = _parts(of_kind, state, layout, part_starts)
        evidence.append(_with_nuisances(kind, lidar, state, layout, parts.likelihood(widest), parts))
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


def _part_starts(stamps: Sequence[Floats]) -> Floats:
    instants = np.unique(np.concatenate(stamps))
    return instants[np.unique(consecutive_folds(instants, MAX_PARTS), return_index=True)[1]]


def _parts(terms: Sequence[TimedTerm], state: State, layout: Layout, starts: Floats) -> Parts:
    blocks = [(term.evaluate(state, True), np.searchsorted(starts, term.stamps, side="right") - 1) for term in terms]
    reduced = [
        NormalEquations.of([block.select(part_of == part) for block, part_of in blocks], layout).reduced()
        for part in range(len(starts))
    ]
    return Parts(*map(np.array, zip(*reduced, strict=True)))


def _widest_prior(layout: Layout, alignments: Sequence[Alignment]) -> Floats:
    """A square root of the covariance that the unknowns have before any data."""
    cameras = {one.fit.sensor.name: one.prior.mean.camera for one in alignments}
    sigmas: Mapping[str, Floats | list[float]] = {
        POSE: DEPARTED.pose,
        TIME_OFFSET: [DEPARTED.time_offset],
        READOUT: [DEPARTED.readout],
        SCAN_ERRORS[0]: [nuisances.ELEVATION_OFFSET, nuisances.RANGE_OFFSET],
    }
    roots = [
        np.linalg.cholesky(open_lens_covariance(camera))
        if kind == LENS and (camera := cameras[name])
        else np.diag(sigmas[kind])
        for kind, name in layout.columns
    ]
    return np.asarray(block_diag(*roots))


def _with_nuisances(
    kind: str, lidar: str, state: State, layout: Layout, likelihood: Likelihood, parts: Parts
) -> Evidence:
    """The lasers' angles and origin move every sensor alike, for all kinds. So does this kind's own bias."""
    bias = bias_key(kind, lidar)
    priors = {
        (_ELEVATION_OFFSET, lidar): np.array([nuisances.ELEVATION_OFFSET]),
        (RANGE_OFFSET, lidar): np.array([nuisances.RANGE_OFFSET]),
        (_LIDAR_FRAME, lidar): np.repeat([nuisances.LASER_ANGLES, nuisances.LASER_ORIGIN], 3),
        bias: np.repeat(
            [nuisances.WITNESS_ROTATION, nuisances.WITNESS_TRANSLATION, nuisances.WITNESS_DELAY], [3, 3, 1]
        ),
    }
    sizes = {key: len(columns) for key, columns in layout.columns.items() if key != SCAN_ERRORS}
    whole = Layout(sizes | {key: len(sigmas) for key, sigmas in priors.items()}, 0, 0)
    jacobian = np.zeros((layout.size, whole.size))
    jacobian[layout.columns[SCAN_ERRORS], whole.indices([(_ELEVATION_OFFSET, lidar), (RANGE_OFFSET, lidar)])] = 1
    for key in sizes:
        jacobian[layout.columns[key], whole.columns[key]] = 1
    for _, name in state.poses:
        jacobian[layout.columns[POSE, name], whole.columns[_LIDAR_FRAME, lidar]] = 1
        jacobian[layout.indices([(POSE, name), (TIME_OFFSET, name)]), whole.columns[bias]] = 1
    return Evidence(
        kind,
        lidar,
        {name: pose for (_, name), pose in state.poses.items()},
        {key: state.vectors[key] for key in sizes if key in state.vectors},
        whole,
        Likelihood(likelihood.jacobian @ jacobian, likelihood.residuals),
        parts.in_terms_of(jacobian, np.zeros(layout.size)),
        priors,
    )
