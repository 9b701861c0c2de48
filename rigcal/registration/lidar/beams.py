"""Each beam's own errors of elevation, azimuth and range, from the walls and floors that should come out flat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rigcal.arrays import Bools, Floats, Ints, robust_sigma, unit
from rigcal.geometry.planes import group_means, scattered_picks
from rigcal.geometry.voxels import one_per_voxel, voxel_numbers
from rigcal.models.lidar import Beam, Lidar, elevations_of, nearest_beam, without_errors
from rigcal.models.scan import Scan
from rigcal.optim.least_squares import Prior, State, solve
from rigcal.optim.losses import cauchy_loss, cauchy_weight
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.surfaces import Surfaces, large_planes
from rigcal.registration.problem.decisions import Decision, Departure, Given, Likelihood, decide
from rigcal.registration.problem.evidence import MAX_PARTS, Parts
from rigcal.registration.problem.nuisances import BEAM_ANGLE, BEAM_RANGE
from rigcal.verdict import Finding

_KEY = ("beams", "")
_FARTHEST = 25.0
MAX_SCANS = 12
_FOLDS = 3
# How far a beam's elevation, azimuth and range are expected to be off. What the planes cannot see stays at zero.
_USUAL_ERRORS = np.array([BEAM_ANGLE, BEAM_ANGLE, BEAM_RANGE])
_KINDS = ("elevation", "azimuth", "range")
# A correction is observed if the planes narrow it to this share of that.
_OBSERVED_SHARE = 0.7
_SECTOR = np.radians(6)
# No real wall is flatter than this.
_ROUGHNESS = 0.005
_INDEPENDENT_PIECES = 3
# The Cauchy scale, in sigmas.
_ROBUST_SCALE = 2.5
_TOLERANCE = 0.02
# Corrections are kept if they make left-out planes flatter by this share, and by this much.
MIN_GAIN = 0.1
MIN_GAIN_METRES = 2e-4
_BEAM_GAP = np.radians(0.05)
# A beam needs this many returns. This share of all must lie within this share of the beams' spacing from one.
MIN_BEAM_RETURNS = 30
MIN_ON_BEAMS = 0.9
_ON_BEAM = 0.2
# A plane lies at least this far from the LiDAR, and recurs within this many metres. A piece is seen at this cosine.
MIN_PLANE_DISTANCE = 0.3
_SAME_PLANE = 0.05
MIN_FACING = 0.05


@dataclass(frozen=True)
class BeamFit:
    """``beams`` is empty unless they help. The figures are the metres by which left-out planes are not flat."""

    beams: tuple[Beam, ...]
    findings: list[Finding]
    left_out_before: float | None = None
    left_out_after: float | None = None
    sigmas: tuple[tuple[float, float, float], ...] = ()

    def estimate(self, lidar: str) -> Estimate:
        model = Lidar(beams=self.beams, beam_sigmas=self.sigmas)
        return Estimate(lidars={lidar: model} if self.beams else {}, findings=self.findings)


def fit_beams(name: str, scans: Sequence[Scan]) -> BeamFit:
    """From raw scans. Azimuths and ranges average zero, so the LiDAR's frame and its range offset stay as they were."""
    scans = [scans[index] for index in scattered_picks(len(scans), MAX_SCANS)]
    if len(scans) < 2:
        return _not_fitted(name, "that takes two scans or more, so that one can be left out")
    elevations = _beam_elevations(scans)
    if elevations is None:
        return _not_fitted(name, "its points do not lie on distinct beams about its z axis")
    pieces = _Pieces.of(scans, elevations)
    if pieces is None or pieces.surfaces.max() < _FOLDS - 1:
        return _not_fitted(name, "its scans show fewer than three large planes", "Record near walls, on a flat floor.")

    # A parked vehicle sees the same walls in every scan, so a fold leaves out both scans and surfaces.
    count = len(elevations)
    scan_folds = min(_FOLDS, len(scans))
    left_out_distances = []
    for fold in range(_FOLDS):
        by_scan, by_surface = pieces.scans % scan_folds == fold % scan_folds, pieces.surfaces % _FOLDS == fold
        fitting, left_out = pieces.select(~by_scan & ~by_surface), pieces.select(by_scan & by_surface)
        if len(fitting.points) and len(left_out.points):
            corrections = np.zeros((count, 3)), fitting.fit(count)
            left_out_distances.append([left_out.distances(errors) for errors in corrections])
    if not left_out_distances:
        return _not_fitted(name, "too few planes are left to test them on", "Record more scans near walls.")
    before, after = (robust_sigma(values) for values in np.hstack(left_out_distances))
    figures = f"left-out planes are flat to {after * 1000:.1f} mm with them and {before * 1000:.1f} mm without"
    decision = pieces.decided(name, count)
    errors = decision.change.reshape(count, 3)
    if not errors.any() or after > (1 - MIN_GAIN) * before or before - after < MIN_GAIN_METRES:
        message = f"Per-beam corrections of '{name}' were not kept: {figures}."
        return BeamFit((), [Finding("note", "beams_not_kept", message)], before, after)
    errors = errors - errors.mean(axis=0) * [0, 1, 1]
    beams = tuple(Beam(*row) for row in np.column_stack([elevations, errors]).tolist())
    sigmas = tuple(map(tuple, np.sqrt(np.diag(decision.covariance)).reshape(count, 3).tolist()))
    moved = " and ".join(kind for kind, column in zip(_KINDS, errors.T, strict=True) if column.any())
    message = f"The {count} beams of '{name}' were corrected in {moved}: {figures}."
    return BeamFit(beams, [Finding("note", "beams_kept", message)], before, after, sigmas)


def _not_fitted(name: str, reason: str, advice: str = "") -> BeamFit:
    message = f"The beams of '{name}' were not calibrated: {reason}."
    return BeamFit((), [Finding("warning", "beams_not_fitted", message, advice)])


def _beam_elevations(scans: Sequence[Scan]) -> Floats | None:
    """Ascending, or None where a point's elevation does not tell its beam, as a correction needs it to."""
    far = [scan.select(np.linalg.norm(scan.points, axis=1) > 2) for scan in scans[:3]]
    measured = np.concatenate([elevations_of(scan.points) for scan in far])
    rings = [scan.ring for scan in far if scan.ring is not None]
    if len(rings) == len(far):
        labels = np.unique(np.concatenate(rings), return_inverse=True)[1]
    else:
        measured = np.sort(measured)
        labels = np.cumsum(np.diff(measured, prepend=measured[:1]) > _BEAM_GAP)
    levels = np.sort(group_means(measured[:, None], labels)[np.bincount(labels) >= MIN_BEAM_RETURNS, 0])
    if len(levels) < 4:
        return None
    beams = nearest_beam(levels, measured)
    on_beams = np.abs(measured - levels[beams]) < _ON_BEAM * np.gradient(levels)[beams]
    return levels if on_beams.mean() > MIN_ON_BEAMS else None


@dataclass(frozen=True, eq=False)
class _Pieces:
    """The means of short pieces of scan line, each on one plane of one scan; a Term over the beams' errors.

    A plane is the ``w`` of ``w @ point == 1``. Planes that recur from scan to scan are one of ``surfaces``.
    """

    points: Floats
    sigmas: Floats
    shares: Floats
    beams: Ints
    scans: Ints
    surfaces: Ints
    owners: Ints
    planes: Floats

    @classmethod
    def of(cls, scans: Sequence[Scan], elevations: Floats) -> _Pieces | None:
        parts, planes = [], []
        for number, scan in enumerate(scans):
            seen = Surfaces.of(scan.points, _FARTHEST)
            for plane in large_planes(seen):
                if plane.distance < MIN_PLANE_DISTANCE:
                    continue
                planes.append(-plane.normal / plane.distance)
                same = np.linalg.norm(np.array(planes) - planes[-1], axis=1) < _SAME_PLANE / plane.distance
                points, sigmas, beams = _cut(seen.returns[np.isin(seen.cells, plane.members)], planes[-1], elevations)
                labels = (np.full(len(points), label) for label in (number, same.argmax(), len(planes) - 1))
                parts.append((points, sigmas, beams, *labels))
        if not sum(len(part[0]) for part in parts):
            return None
        points, sigmas, beams, numbers, surfaces, owners = map(np.concatenate, zip(*parts, strict=True))
        surfaces = np.unique(surfaces, return_inverse=True)[1]
        # One beam's pieces on one surface share its bumps, in however many scans, and count as only a few.
        together = surfaces * len(elevations) + beams
        shares = np.minimum(_INDEPENDENT_PIECES / np.bincount(together)[together], 1)
        return cls(points, sigmas, shares, beams, numbers, surfaces, owners, np.array(planes))

    def select(self, which: Bools) -> _Pieces:
        return replace(self, **{name: values[which] for name, values in vars(self).items() if name != "planes"})

    def fit(self, count: int) -> Floats:
        errors = self._solved(count).vectors[_KEY].reshape(count, 3)
        return errors - errors.mean(axis=0) * [0, 1, 1]

    def decided(self, name: str, count: int) -> Decision:
        """Elevations, azimuths and ranges are each a departure. On level ground one can pass for another."""
        state = self._solved(count)
        layout, usual = state.layout(fixed=()), np.tile(_USUAL_ERRORS, count)
        folds = self.surfaces % MAX_PARTS
        parts = Parts.of(([self.select(folds == fold).evaluate(state, True)] for fold in np.unique(folds)), layout)
        at_fit = parts.likelihood(np.diag(usual))
        likelihood = Likelihood(at_fit.jacobian, at_fit.residuals - at_fit.jacobian @ state.vectors[_KEY])
        departures = []
        for column, kind in enumerate(_KINDS):
            sigmas = usual[column::3]
            directions = np.eye(3 * count)[:, column::3]
            departures.append(Departure((kind, name), directions, sigmas, _OBSERVED_SHARE * sigmas, doubt=sigmas))
        none = np.zeros(3 * count, bool)
        return decide(likelihood, Given(np.zeros((3 * count, 3 * count)), none, none, none), departures)

    def _solved(self, count: int) -> State:
        prior = Prior(_KEY, np.zeros(3 * count), np.diag(np.tile(1 / _USUAL_ERRORS, count)))
        return solve([self, prior], self._start(np.zeros((count, 3))), iterations=30, tolerance=_TOLERANCE).state

    def distances(self, errors: Floats) -> Floats:
        """Each piece's distance from its plane, once the planes are fitted anew to the corrected pieces."""
        solution = solve([self], self._start(errors), [_KEY], iterations=8, tolerance=_TOLERANCE)
        assert solution.state.local_parameters is not None
        planes = solution.state.local_parameters[self.owners]
        points = without_errors(self.points, errors[self.beams])
        return ((points * planes).sum(axis=1) - 1) / np.linalg.norm(planes, axis=1)

    def _start(self, errors: Floats) -> State:
        return State({}, {_KEY: errors.ravel()}, np.tile(np.eye(4), (len(self.planes), 1, 1)), self.planes)

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        """r = (corrected range - range to the plane) / sigma. Distances from the plane would reward a squashed scan."""
        assert state.local_parameters is not None
        errors, planes = state.vectors[_KEY].reshape(-1, 3)[self.beams], state.local_parameters[self.owners]
        points = without_errors(self.points, errors)
        rays = unit(points)
        expected = 1 / np.maximum((planes * rays).sum(axis=1), 1e-3)
        whitened = (np.linalg.norm(points, axis=1) - expected) / self.sigmas
        # The root of a Cauchy loss, taken here since a piece fades by its own noise, whatever its share.
        roots = np.sign(whitened) * np.sqrt(cauchy_loss(whitened**2, _ROBUST_SCALE))
        residuals = (roots * np.sqrt(self.shares))[:, None]
        if not jacobians:
            return ResidualBlock(residuals)
        d_roots = np.divide(whitened, roots, out=np.ones(len(roots)), where=roots != 0)
        d_roots *= cauchy_weight(whitened**2, _ROBUST_SCALE)
        whiten = d_roots * np.sqrt(self.shares) / self.sigmas
        gain = expected**2 * whiten
        along = np.cross((0, 0, 1), rays)
        d_elevation, d_azimuth = ((planes * way).sum(axis=1) for way in (np.cross(rays, unit(along)), along))
        values = -np.column_stack([gain * d_elevation, gain * d_azimuth, whiten])
        columns, starts = 3 * self.beams[:, None] + np.arange(3), 3 * np.arange(len(rays) + 1)
        d_beams = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(rays), len(state.vectors[_KEY])))
        return ResidualBlock(residuals, {_KEY: d_beams}, self.owners, (gain[:, None] * rays)[:, None], np.arange(6, 9))


def _cut(returns: Floats, plane: Floats, elevations: Floats) -> tuple[Floats, Floats, Ints]:
    """The pieces of the scan lines on one plane: their means, the noise of those along the ray, and their beams."""
    beams = nearest_beam(elevations, elevations_of(returns))
    cells = np.column_stack([beams, np.arctan2(returns[:, 1], returns[:, 0]) / _SECTOR])
    first, pieces = one_per_voxel(cells, 1), voxel_numbers(cells, 1)
    points, counts = group_means(returns, pieces), np.bincount(pieces)
    errors = np.linalg.norm(returns, axis=1) * (1 - 1 / (returns @ plane))
    noise = robust_sigma(errors - group_means(errors[:, None], pieces)[pieces, 0])
    facing = unit(points) @ unit(plane)
    keep = (counts >= 3) & (facing > MIN_FACING)
    return points[keep], np.hypot(noise / np.sqrt(counts), _ROUGHNESS / facing)[keep], beams[first][keep]
