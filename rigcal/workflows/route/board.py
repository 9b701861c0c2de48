"""The part of a calibration that rests on the board."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from threadpoolctl import threadpool_limits

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.progress import logged_stage
from rigcal.registration.estimate import Estimate
from rigcal.registration.intrinsics.aspect import oblong_squares
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.background import Background
from rigcal.registration.rig.judge import why_unlinked
from rigcal.registration.rig.pipeline import BoardResult, calibrate_on_boards
from rigcal.registration.rig.result import Method
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.in_scans.detect import measure_board_near
from rigcal.targets.observations import BoardInScan, Dropped, View
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.detection.cameras import require_size
from rigcal.workflows.detection.fits import (
    check_models,
    fit_cameras,
    fit_cameras_and_boards,
    on_one_clock,
    views_with_motion,
)
from rigcal.workflows.detection.mistakes import identical_boards, unpaired_names
from rigcal.workflows.detection.observe import Observations, observe, with_boards_on_walls

# A board's motion is carried this far in time, and no further, without pairing the samples anew.
_LONGEST_CARRY = 0.06
_PAIRING_ROUNDS = 3
_BESIDE_THE_POINT = ("conditioning", "too_few_views", "loop")


@dataclass(frozen=True, eq=False)
class BoardStage:
    seen: Observations
    fits: dict[str, CameraFit]
    result: BoardResult
    time_offsets: dict[str, float]
    # The groups of sensors that no board links to the largest.
    others: Sequence[BoardResult] = ()
    mistakes: Sequence[Finding] = ()

    @cached_property
    def final_fits(self) -> dict[str, CameraFit]:
        """The bundle adjustment moves the intrinsics that were fitted, and gives their covariance."""
        fits = dict(self.fits)
        for rig in (result.rig for result in (self.result, *self.others) if result.rig):
            for name, covariance in rig.uncertainty.cameras.items():
                fits[name] = replace(fits[name], camera=rig.model.cameras[name], covariance=covariance)
        return fits

    @property
    def estimate(self) -> Estimate:
        """Of the largest group of sensors."""
        linked = self._corrected(self.result.estimate)
        estimate = Estimate(
            findings=[oblong_squares(board, board.stretch) for board in self.seen.boards if board.stretch]
        )
        for name, fit in self.final_fits.items():
            # The whole rig judges given intrinsics better than one camera does.
            if name == self.result.blamed:
                fit = replace(fit, findings=[finding for finding in fit.findings if finding.code != "intrinsics"])
            estimate = estimate.merged(fit.estimate(name))
        # Clocks matter only where the board moved.
        moved = any(shot.frames for shot in self.seen.shots.values())
        clocks = [finding for finding in self.seen.recording.findings if moved or finding.code != "host_time"]
        findings = [*linked.findings, *self.mistakes, *clocks]
        return estimate.merged(replace(linked, time_offsets=self.time_offsets, findings=findings))

    @property
    def other_groups(self) -> list[Estimate]:
        return [self._corrected(result.estimate) for result in self.others]

    def _corrected(self, estimate: Estimate) -> Estimate:
        """With the per-beam corrections that the scans had before they were searched."""
        beams = self.seen.scans.corrections
        lidars = {
            name: replace(beams.get(name, one), range_offset=one.range_offset) for name, one in estimate.lidars.items()
        }
        return replace(estimate, lidars=lidars)

    def why_unplaced(self, rig: Rig, sensors: Sequence[str]) -> list[Finding]:
        for name in sensors:
            if name in rig.lidars and not rig.lidars[name].guess:
                searched = [shot for shot in self.seen.shots.values() if name in shot.scans]
                if len(searched) > 2 and not any(name in view.scans for view in self.seen.views):
                    raise InputError(
                        f"{rig.lidars[name].data}: the board was found in none of the scans of '{name}'. Check the "
                        f"board's `square` and `size` in {rig.path}, and that three scan lines or more cross it."
                    )
        # A camera that could not be fitted has said why already.
        return [self._why_unlinked(name) for name in sensors if name not in self.fits or self.fits[name].camera]

    def _why_unlinked(self, name: str) -> Finding:
        return unpaired_names(self.seen, name) or why_unlinked(name, self.result.start)

    def doubts_of_review(self, rig: Rig) -> list[Finding]:
        """Where the views test a calibration. Whether they would make a good one is then not the question."""
        start = self.result.start
        findings = [finding for fit in self.fits.values() for finding in fit.findings]
        findings += [self._why_unlinked(name) for name in rig.lidars | rig.cameras if name not in start.poses]
        if self.result.rig:
            findings += [finding for finding in self.result.findings if finding.code not in _BESIDE_THE_POINT]
        return findings + [
            Finding("note", "corners", f"The intrinsics of {name} miss its corners by {fit.rms:.2f} px.")
            for name, fit in self.fits.items()
            if fit.rms is not None
        ]

    @property
    def dropped(self) -> list[Dropped]:
        """Each sighting that was not used, once, with the last word on why."""
        used = {(view.name, name) for view in self.result.rig.views for name in view.sensors} if self.result.rig else ()
        reasons = [
            *self.seen.dropped,
            *(one for fit in self.fits.values() for one in fit.dropped),
            *self.result.dropped,
        ]
        return list({(one.view, one.sensor): one for one in reasons if (one.view, one.sensor) not in used}.values())


# The matrices are small, and BLAS's threads would spend more time waiting for each other than they save.
@threadpool_limits.wrap(1, "blas")
def calibrate_with_board(
    rig: Rig, method: Method, cache: bool, lidars: Mapping[str, Lidar], from_view: str | None = None
) -> BoardStage:
    """``lidars`` holds the per-beam corrections that every scan gets before it is searched."""
    check_models(rig)
    earlier: Calibration | None = None
    for _ in range(_PAIRING_ROUNDS):
        with logged_stage("detection"):
            seen = observe(rig, cache=cache, calibration=earlier, lidars=lidars, from_view=from_view)
        with logged_stage("each camera by itself"):
            seen, fits = fit_cameras_and_boards(seen, partial(fit_cameras, rig))
            seen, among_cameras = on_one_clock(seen, fits)
            fits = fit_cameras(rig, seen) if among_cameras else fits
        with logged_stage("bundle adjustment"):
            stage = solve_views(seen, fits, method)
        found, applied = stage.time_offsets | among_cameras, earlier.time_offsets if earlier else {}
        stage = replace(
            stage, time_offsets={name: applied.get(name, 0) + found.get(name, 0) for name in {**applied, **found}}
        )
        if stage.result.rig is None or all(abs(offset) < _LONGEST_CARRY for offset in found.values()):
            break
        earlier = Calibration(stage.result.rig.tree, time_offsets=stage.time_offsets)
    # The search costs as much as the detection did for each image, so a sound recording is spared it.
    is_sound = Verdict(tuple(stage.estimate.findings)).trusted and not stage.result.dropped
    is_linked = len(stage.result.start.poses) == len(rig.cameras) + len(rig.lidars)
    return stage if is_sound and is_linked else replace(stage, mistakes=list(identical_boards(rig, stage.seen)))


def review_with_board(rig: Rig, given: Calibration, cache: bool) -> BoardStage:
    """The views by themselves, through the calibration's lenses and with its LiDARs' errors taken out."""
    cameras = {name: given.camera(name) for name in rig.cameras}
    beams = {name: Lidar(beams=given.lidar(name).beams) for name in rig.lidars}
    seen = observe(rig, cache=cache, calibration=given, lidars=beams)
    for name, camera in cameras.items():
        require_size(camera, name, seen.image_sizes[name], "The calibration")
    fits = {name: fit_camera(name, one.image_size, seen.boards, seen.views, known=one) for name, one in cameras.items()}
    return solve_views(seen, fits, range_offsets={name: lidar.range_offset for name, lidar in given.lidars.items()})


def solve_views(
    seen: Observations,
    fits: dict[str, CameraFit],
    method: Method = "joint",
    range_offsets: Mapping[str, float] | None = None,
) -> BoardStage:
    def second_look(view: LinkedView, lidar: str, expected: Transform, size: tuple[float, float]) -> BoardInScan | None:
        scan = seen.scan(view.name, lidar)
        return measure_board_near(scan, seen.boards[view.board], expected, size) if scan else None

    def solved(views: Sequence[View], placed: Collection[str] = ()) -> BoardResult:
        cameras = {name: fit for name, fit in fits.items() if name not in placed}
        lidars = [name for name in seen.recording.lidars if name not in placed]
        helpers: dict[str, Any] = {"second_look": second_look, "background": Background(seen.grey_image, seen.scan)}
        return calibrate_on_boards(
            seen.boards, views, cameras, lidars, method=method, range_offsets=range_offsets, **helpers
        )

    views, lidars = views_with_motion(seen, fits), list(seen.recording.lidars)
    result = solved(views)
    if (fuller := with_boards_on_walls(seen, views, result.poorly_linked(views, lidars))) is not None:
        result = max(result, solved(fuller), key=lambda one: one.sighting_count)
    if result.rig and result.rig.method != method:
        raise InputError(f"The method '{method}' needs a camera and a LiDAR that share three views. Use 'joint'.")
    others, placed = [], set(result.start.poses)
    while len(fits) + len(lidars) - len(placed) > 1 and (group := solved(views, placed)).rig:
        others.append(group)
        placed |= group.start.poses.keys()
    offsets = {name: offset for one in (result, *others) for name, offset in one.estimate.time_offsets.items()}
    return BoardStage(seen, fits, result, offsets, others)
