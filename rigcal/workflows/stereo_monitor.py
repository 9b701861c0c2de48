"""Watching and mending a stereo pair, one frame at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from rigcal.arrays import Bools, Floats, Image
from rigcal.errors import InputError, require_choice
from rigcal.features.describing import Detector
from rigcal.features.matcher import StereoMatcher
from rigcal.features.matches import Matches
from rigcal.features.tracker import follow, inherited_ages
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration, as_calibration
from rigcal.formats.refinement import Refinement, pair_of, with_pair
from rigcal.geometry.transform import Transform
from rigcal.recording.synced_frames import choose_pair
from rigcal.registration.stereo.findings import CODE_PREFIX, refine_verdict
from rigcal.registration.stereo.observability import Lenses
from rigcal.registration.stereo.online_calibrator import Method, OnlineCalibrator
from rigcal.registration.stereo.refinement import (
    FrameHealth,
    Parameter,
    frame_health,
    parameters_of,
    pose_covariance,
    untouched_directions,
)
from rigcal.sensors.cameras.images import to_grey8, with_whole_levels
from rigcal.targets.marker_tables import MAX_MARKERS
from rigcal.verdict import Verdict

# Past this rotation, in radians, the matcher's redrawn image is worth making anew.
_REDRAW_AFTER = 0.02


@dataclass(frozen=True, eq=False)
class _Earlier:
    number: int
    image: Image
    matches: Matches
    world_from_first: Transform | None


class StereoMonitor:
    """Feed it each pair of images, and call ``refine`` when it reports "decalibrated". Its memory is bounded.

    The second of the ``cameras`` is the one taken to move; by default they are the left and the right one of the two
    that look most nearly the same way. ``method`` is "three-view", "two-view" (the quickest) or "filter". ``lenses``
    says what of them may change: "hold", "focal" or "all". Each of the ``masks`` is false on the vehicle itself.
    """

    def __init__(
        self,
        calibration: Calibration | StrPath,
        *,
        cameras: tuple[str, str] | None = None,
        features: Detector = "orb",
        method: Method = "three-view",
        lenses: Lenses = "focal",
        masks: tuple[Bools | None, Bools | None] = (None, None),
    ) -> None:
        require_choice("kind of features", features, get_args(Detector))
        require_choice("method", method, get_args(Method))
        require_choice("choice of lenses", lenses, get_args(Lenses))
        self._calibration = as_calibration(calibration)
        if len(self._calibration.cameras) < 2:
            raise InputError(
                f"A stereo pair needs two cameras, and the calibration has {len(self._calibration.cameras)}."
            )
        self._cameras = choose_pair(cameras, list(self._calibration.cameras), self._calibration)
        pair = pair_of(self._calibration, self._cameras)
        if pair.baseline < 1e-4:
            raise InputError(f"{' and '.join(self._cameras)} are at the same place, so they are no stereo pair.")
        for side, mask in enumerate(masks):
            if mask is not None:
                self._require_size(side, np.asarray(mask), "mask")
        self._calibrator, self._follows = OnlineCalibrator(pair, method, lenses), method != "two-view"
        self._features, self._masks, self._count = features, masks, 0
        self._matcher: StereoMatcher | None = None
        self._earlier: _Earlier | None = None

    @property
    def calibration(self) -> Calibration:
        """The one in force: as given, or as ``refine`` last changed it."""
        return self._calibration

    @property
    def cameras(self) -> tuple[str, str]:
        return self._cameras

    @property
    def tracked(self) -> dict[str, Parameter]:
        """What the filter believes now, against the calibration in force. Empty with other methods, and at first."""
        fit = self._calibrator.tracked
        return parameters_of(fit.estimate) if fit else {}

    def update(
        self, first: Image, second: Image, *, world_from_first: Transform | None = None, points: ArrayLike | None = None
    ) -> FrameHealth:
        """Judge two images taken together, grey or blue-green-red.

        ``world_from_first`` is the first camera's pose by the navigation. ``points`` are a LiDAR's (N, 3) points in
        the first camera's frame, at the instant of the images.
        """
        images = self._grey(0, first), self._grey(1, second)
        cloud = None if points is None else _as_rows(points, 3, "The LiDAR's points")
        pair = self._calibrator.pair
        if self._matcher is None:
            self._matcher = StereoMatcher(pair.cameras, pair.first_from_second.inverse(), self._features, self._masks)
        matches = self._matcher.match(*images)
        if self._earlier:
            followed = self._complete(self._earlier, images[0], world_from_first)
            matches = replace(matches, ages=inherited_ages(followed, matches.first))
        check = self._calibrator.see(self._count, matches, cloud)
        if self._follows:
            # A driver may write its next frame into the same buffer.
            self._earlier = _Earlier(self._count, images[0].copy(), check.matches, world_from_first)
        self._count += 1
        return frame_health(str(self._count - 1), check)

    def update_markers(self, first: ArrayLike, second: ArrayLike) -> FrameHealth:
        """Judge one frame's (N, 2) and (M, 2) pixels of unlabelled markers, each camera's in any order."""
        markers = _as_rows(first, 2, "Markers"), _as_rows(second, 2, "Markers")
        if max(map(len, markers)) > MAX_MARKERS:
            raise InputError(f"A frame has {max(map(len, markers))} markers. Keep its {MAX_MARKERS} brightest.")
        self._count += 1
        return frame_health(str(self._count - 1), self._calibrator.see_markers(self._count - 1, markers))

    def refine(self) -> Refinement:
        """Recalibrate from what was seen since the last knock. A result that is better on left-out data takes force."""
        proposal, alarmed = self._calibrator.propose(), self._calibrator.health_monitor.alarmed
        if proposal is None:
            verdict = refine_verdict(None, {}, self._cameras[1], alarmed)
            return Refinement(self._calibration, False, self._cameras, {}, None, {}, (), verdict)
        names, estimate = self._cameras[::-1] if proposal.swapped else self._cameras, proposal.fit.estimate
        parameters, covariance = parameters_of(estimate), pose_covariance(proposal.pair, estimate)
        verdict = refine_verdict(proposal, parameters, names[1], alarmed)
        if proposal.trial.better:
            untouched = untouched_directions(proposal.pair, estimate)
            changed = with_pair(self._calibration, names, proposal.pair.changed(estimate.change), covariance, untouched)
            if (written := changed.covariance(*names)) is not None:
                covariance = written
            self._calibration = with_verdict(changed, verdict)
            self._calibrator.adopt(proposal)
            if np.linalg.norm(estimate.change[:3]) > _REDRAW_AFTER:
                self._matcher = None
        return Refinement(
            self._calibration,
            proposal.trial.better,
            names,
            parameters,
            covariance,
            proposal.trial.errors,
            proposal.fit.sources,
            verdict,
        )

    def _complete(self, earlier: _Earlier, image: Image, world_from_first: Transform | None) -> Matches:
        followed = follow(earlier.matches, earlier.image, image)
        if world_from_first and earlier.world_from_first:
            followed = replace(followed, motion=world_from_first.inverse() @ earlier.world_from_first)
        self._calibrator.complete(earlier.number, followed)
        return followed

    def _grey(self, side: int, image: Image) -> Image:
        image = np.asarray(image)
        self._require_size(side, image, "image")
        return np.ascontiguousarray(to_grey8(with_whole_levels(image[..., 0] if image.shape[2:] == (1,) else image)))

    def _require_size(self, side: int, image: Image, what: str) -> None:
        width, height = self._calibration.camera(self._cameras[side]).image_size
        if image.shape[:2] != (height, width) or image.shape[2:] not in ((), (1,), (3,), (4,)):
            raise InputError(
                f"The {what} has the shape {image.shape}, and '{self._cameras[side]}' was calibrated at "
                f"{width}x{height}. Give one of that size."
            )


def with_verdict(calibration: Calibration, verdict: Verdict) -> Calibration:
    """What was found when the rest of the rig was calibrated still stands; an earlier refinement's verdict does not."""
    earlier = calibration.verdict.findings if calibration.verdict else ()
    kept = (finding for finding in earlier if not finding.code.startswith(CODE_PREFIX))
    return replace(calibration, verdict=Verdict((*kept, *verdict.findings)))


def _as_rows(values: ArrayLike, width: int, what: str) -> Floats:
    """Without the rows that are not finite."""
    rows = np.array(values, dtype=float)
    if rows.size and rows.shape[1:] != (width,):
        raise InputError(f"{what} must have the shape (N, {width}), not {rows.shape}.")
    rows = rows.reshape(-1, width)
    return rows[np.isfinite(rows).all(axis=1)]
