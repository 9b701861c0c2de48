"""A sensor's rotation through a drive, a second at a time, and when it moved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.registration.drive.camera_factors import camera_factors
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.factors import Factor
from rigcal.registration.drive.fitting import Alignment, SensorPrior, fit_sensor
from rigcal.registration.drive.joint_fit import bias_key, drive_evidence
from rigcal.registration.drive.lidar_alignment import LidarSample, SurfaceFactor
from rigcal.registration.drive.sensor_state import READOUT_STEP, TRANSLATION_STEP, SensorState
from rigcal.registration.drive.track_factor import TrackFactor
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.evidence import MAX_PARTS
from rigcal.registration.problem.sensors import Sizes
from rigcal.registration.problem.unknowns import POSE, TIME_OFFSET
from rigcal.verdict import Finding

WINDOW_SECONDS = 1.0
# The time offset is free within a window, so that a translation that is off along the road raises no alarm.
_PRIOR = Sizes(np.radians(10), 1, 0.01, 1)
_CLOSING = np.radians([2, 1, 0.5, 0.3, 0.15])
MIN_MEASUREMENTS = 100
MIN_AGREEING_SHARE = 0.25
# A window whose rotation is less sure than this decides nothing.
MAX_SIGMA_DEG = 0.2
# A sensor is off if it differs by this angle, and by this many of the window's sigmas, in so many windows on end.
MIN_ANGLE_DEG = 0.17
MIN_SIGMAS = 3.5
_WINDOWS_ON_END = 2
# Each of those windows must reach this share of the limits by itself.
_SHARE_FOR_ONE_WINDOW = 0.7
# Much of a window's sigma is error that all windows share. A change from the last few sound ones is free of that.
MIN_SIGMAS_OF_A_CHANGE = 2.5
_BASELINE_WINDOWS = 10

State = Literal["ok", "off", "undecided"]


@dataclass(frozen=True)
class WindowHealth:
    """One sensor against the first LiDAR, for a second from ``time``, which counts from the recording's first scan.

    ``rotation_deg`` is how far it seems turned from the calibration, about that LiDAR's axes, and ``sigma_deg`` is one
    standard deviation of each. Both are None where the window shows too little.
    """

    time: float
    state: State = "undecided"
    rotation_deg: tuple[float, ...] | None = None
    sigma_deg: tuple[float, ...] | None = None


def camera_window(time: float, seen: CameraObservations, given: SensorState) -> WindowHealth:
    if not seen.pairs and not seen.views:
        return WindowHealth(time)
    near = fit_sensor([TrackFactor(seen)], given, _prior(given), _CLOSING).sensor if seen.pairs else given
    return _measured(time, camera_factors(seen, near), given, near, [0] if seen.pairs else [_CLOSING[-2], 0])


def lidar_window(time: float, samples: Sequence[LidarSample], given: SensorState) -> WindowHealth:
    return _measured(time, [SurfaceFactor(samples)], given, given, [*_CLOSING, 0]) if samples else WindowHealth(time)


def _prior(given: SensorState) -> SensorPrior:
    return SensorPrior(given, _PRIOR.all).holding(TRANSLATION_STEP, READOUT_STEP)


def _measured(
    time: float, factors: Sequence[Factor], given: SensorState, near: SensorState, gates: Sequence[float]
) -> WindowHealth:
    fit = fit_sensor(factors, near, _prior(given), gates, settle=True)
    if fit.agreeing < max(MIN_MEASUREMENTS, MIN_AGREEING_SHARE * fit.tried):
        return WindowHealth(time)
    sigmas = np.degrees(_rotation_sigmas(Alignment(fit, _prior(given), MAX_PARTS)))
    if sigmas.max() > MAX_SIGMA_DEG:
        return WindowHealth(time)
    rotation = np.degrees(given.step_to(fit.sensor)[:3])
    return WindowHealth(time, "ok", tuple(rotation.tolist()), tuple(sigmas.tolist()))


def _rotation_sigmas(alignment: Alignment) -> Floats:
    """With the time offset free, and each kind's bias. The LiDAR's own errors are in the calibration already."""
    name, likelihoods = alignment.fit.sensor.name, []
    for evidence in drive_evidence("", [alignment]):
        columns, jacobian = evidence.layout.columns, evidence.likelihood.jacobian
        bias = bias_key(evidence.kind, "")
        without_bias = evidence.likelihood.marginalised(
            np.eye(jacobian.shape[1])[:, columns[bias]] * evidence.nuisances[bias]
        )
        free = [*columns[POSE, name][:3], *columns[TIME_OFFSET, name]]
        likelihoods.append(Likelihood(without_bias.jacobian[:, free], without_bias.residuals))
    sigmas = np.array([*[_PRIOR.rotation] * 3, _PRIOR.time_offset])
    return (np.sqrt(np.diag(Likelihood.joined(likelihoods, len(sigmas)).posterior(np.diag(sigmas))[1])) * sigmas)[:3]


def with_states(windows: Sequence[WindowHealth]) -> tuple[WindowHealth, ...]:
    """A state changes only once the next decided window agrees, and then from the first of them on."""
    decided = [index for index, window in enumerate(windows) if window.rotation_deg]
    states, off, sound = dict[int, State](), False, list[WindowHealth]()
    for place, index in enumerate(decided):
        run = [windows[later] for later in decided[place : place + _WINDOWS_ON_END]]
        if len(run) == _WINDOWS_ON_END:
            baseline = sound[-_BASELINE_WINDOWS:]
            alone = [_is_off([window], baseline, _SHARE_FOR_ONE_WINDOW) for window in run]
            off = any(alone) if off else all(alone) and _is_off(run, baseline)
        states[index] = "off" if off else "ok"
        if not off:
            sound.append(windows[index])
    return tuple(replace(window, state=states.get(index, "undecided")) for index, window in enumerate(windows))


def _mean_rotation(windows: Sequence[WindowHealth]) -> tuple[Floats, Floats]:
    """Neighbouring windows share their errors, so the mean is taken to be no surer than one of them."""
    rotations, sigmas = np.array([(window.rotation_deg, window.sigma_deg) for window in windows]).transpose(1, 0, 2)
    return np.average(rotations, axis=0, weights=sigmas**-2), np.mean(sigmas**-2, axis=0) ** -0.5


def _is_off(windows: Sequence[WindowHealth], baseline: Sequence[WindowHealth], share: float = 1) -> bool:
    """``baseline`` holds earlier windows that were sound. Every limit is multiplied by ``share``."""
    rotation, sigmas = _mean_rotation(windows)

    def exceeds(difference: Floats, least_sigmas: float) -> bool:
        is_large = np.linalg.norm(difference) > share * MIN_ANGLE_DEG
        return bool(is_large and np.linalg.norm(difference / sigmas) > share * least_sigmas)

    if len(baseline) < _WINDOWS_ON_END:
        return exceeds(rotation, MIN_SIGMAS)
    has_changed = exceeds(rotation - _mean_rotation(baseline)[0], MIN_SIGMAS_OF_A_CHANGE)
    return exceeds(rotation, MIN_SIGMAS_OF_A_CHANGE if has_changed else MIN_SIGMAS)


def judge_health(lidar: str, health: dict[str, tuple[WindowHealth, ...]]) -> list[Finding]:
    """If all of two or more sensors turn alike at one time, it is the LiDAR that moved."""
    findings, onsets = [], {}
    for name, windows in health.items():
        decided = [window for window in windows if window.state != "undecided"]
        sound = [index for index, window in enumerate(decided) if window.state == "ok"]
        if len(decided) < _WINDOWS_ON_END:
            message = f"The recording cannot tell whether {name} fits {lidar}."
            advice = "Record some seconds of driving in daylight, and give a calibration within a few degrees."
            findings.append(Finding("failure", "undecided", message, advice))
        elif decided[-1].state == "off":
            since = decided[sound[-1] + 1 :] if sound else decided
            onsets[name] = since[0].time if sound else None, _mean_rotation(since)[0]
        elif len(sound) < len(decided):
            time = next(window.time for window in decided if window.state == "off")
            message = f"{name} was off against {lidar} for a while, from {time:.1f} s, and fits again at the end."
            findings.append(Finding("warning", "moved_during_recording", message, "Check that its mount is firm."))
        else:
            findings.append(Finding("note", "holds", f"{name} fits {lidar} throughout."))
    if len(onsets) == len(health) > 1 and _alike(list(onsets.values())):
        return [_moved(lidar, "all other sensors", *next(iter(onsets.values())))]
    return findings + [_moved(name, lidar, *onset) for name, onset in onsets.items()]


def _alike(onsets: Sequence[tuple[float | None, Floats]]) -> bool:
    times, rotations = [time or 0 for time, _ in onsets], np.array([rotation for _, rotation in onsets])
    spread = np.linalg.norm(rotations - rotations.mean(axis=0), axis=1).max()
    return bool(np.ptp(times) <= 2 * WINDOW_SECONDS and spread < np.linalg.norm(rotations.mean(axis=0)) / 2)


def _moved(name: str, against: str, time: float | None, rotation: Floats) -> Finding:
    angle = np.linalg.norm(rotation)
    if time is None:
        message = f"{name} is {angle:.2f} deg off against {against}, from the start of the recording."
        return Finding("failure", "moved", message, "Correct it with `rigcal refine`.")
    message = f"{name} moved by {angle:.2f} deg against {against}, {time:.1f} s into the recording."
    advice = "Check its mount, and run `rigcal refine` on a drive from after that."
    return Finding("failure", "moved_during_recording", message, advice)
