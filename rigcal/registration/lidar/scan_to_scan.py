"""One LiDAR to another with no target, from scenes that both saw at once, and a rough guess."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from rigcal.arrays import Floats, Ints, unit
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform, retract, worst_sigmas
from rigcal.geometry.voxels import one_per_voxel
from rigcal.registration.drive.scan_matching import SurfaceMap
from rigcal.registration.estimate import Estimate
from rigcal.registration.lidar.surface_matches import ScanPair, SurfaceMatches, agreement, refine
from rigcal.registration.lidar.surfaces import Surfaces
from rigcal.verdict import Finding, Verdict

_FARTHEST = 60.0
MAX_SCENES = 8
_SEARCHED_SCENES = 2
MIN_FLAT = 50
# Starts lie on two shells about the guess, so that one of them is within about 20 degrees of the truth.
_SHELL = unit([way for way in product((-1, 0, 1), repeat=3) if any(way)])
_AXES = np.vstack([np.eye(3), -np.eye(3)])
_START_ROTATIONS = np.vstack([np.zeros(3), np.radians(22) * _AXES, np.radians(45) * _SHELL])
# The search's correspondence distances in metres, and each LiDAR's voxel size and most points in it.
_SEARCH_DISTANCES = (3.0, 1.2, 0.5)
_FIXED_SAMPLE = (0.4, 8000)
_MOVING_SAMPLE = (0.5, 300)
# So many of its ends are refined, as rated on so many scenes. A second that has this share of the merit is a rival.
_REFINED_STARTS = 3
_RATING_SCENES = 3
_RIVAL_SHARE = 0.95
# An end that is farther than this from the guess has run away.
MAX_ROTATION = np.radians(75)
MAX_TRANSLATION = 3.0
_SAME_ROTATION = np.radians(2)
_SAME_TRANSLATION = 0.3
MIN_OVERLAP = 0.03
MAX_CONFLICT = 0.15
_LOOSE_ROTATION = np.radians(0.3)
_LOOSE_TRANSLATION = 0.05


@dataclass(frozen=True, eq=False)
class Registration:
    """``covariance`` is over a step of the transform. ``overlap`` is the share of the LiDAR's surfaces that the
    reference shows too, and ``misfit`` the metres between those. ``free`` names what the scenes leave open.
    """

    reference_from_lidar: Transform
    covariance: Floats
    overlap: float
    misfit: float
    free: list[str]
    findings: list[Finding]

    def estimate(self, reference: str, lidar: str, scenes: int) -> Estimate:
        """It places the LiDAR only if that can be trusted."""
        if not Verdict(tuple(self.findings)).trusted:
            return Estimate(findings=self.findings)
        message = (
            f"{lidar} was registered to {reference} with no board, over {scenes} scene(s): "
            f"{self.overlap:.0%} of its surfaces overlap, {1e3 * self.misfit:.0f} mm apart."
        )
        tree = FrameTree(reference, {lidar: Joint(reference, self.reference_from_lidar)}, self.covariance)
        return Estimate(tree, findings=[*self.findings, Finding("note", "registered", message)])


def register_lidars(
    reference: str, lidar: str, scenes: Sequence[tuple[Floats, Floats]], guess: Transform
) -> Registration:
    """``scenes`` holds the reference's points and the LiDAR's. ``guess`` may be 45 degrees and a metre off."""
    picked = (scenes[index] for index in scattered_picks(len(scenes), MAX_SCENES))
    usable = [ScanPair(Surfaces.of(fixed, _FARTHEST), Surfaces.of(moving, _FARTHEST)) for fixed, moving in picked]
    usable = [scene for scene in usable if min(scene.fixed.flat.sum(), scene.moving.flat.sum()) >= MIN_FLAT]
    starts = _distinct([start for scene in usable[:_SEARCHED_SCENES] for start in _search(scene, guess)])
    starts.sort(key=lambda start: -agreement(usable[:_RATING_SCENES], start).merit)
    answers = _distinct([refine(usable, start, guess) for start in starts[:_REFINED_STARTS]])
    # The fine fit can run on past the bound that held the search.
    answers = [answer for answer in answers if guess.difference(answer)[0] <= MAX_ROTATION]
    rated = sorted(((agreement(usable, answer), answer) for answer in answers), key=lambda entry: -entry[0].merit)
    failed = f"'{lidar}' could not be registered to '{reference}'"
    check = f"Check its 'guess', which is the pose of '{lidar}', and that both scans show one scene at one time."
    if not rated or rated[0][0].overlap < MIN_OVERLAP:
        finding = Finding("failure", "registration_failed", f"{failed}: their scans share too little.", check)
        return Registration(guess, SurfaceMatches.UNKNOWN, 0, np.nan, [], [finding])

    best, transform = rated[0]
    matches = SurfaceMatches.of(usable, transform)
    free, covariance = matches.free_directions(), matches.covariance()
    findings = []
    if best.conflict > MAX_CONFLICT:
        message = f"{failed}: at best, one looks through {best.conflict:.0%} of the surfaces that the other sees."
        findings.append(Finding("failure", "registration_failed", message, check))
    elif free:
        message = f"The scenes do not fix '{lidar}' against '{reference}': {' and '.join(free)} of '{reference}' "
        message += f"{'is' if len(free) == 1 else 'are'} left free."
        advice = "Add a scene in which both see walls or parked vehicles that face in several directions."
        findings.append(Finding("failure", "registration_free_direction", message, advice))
    elif len(rated) > 1 and rated[1][0].merit > _RIVAL_SHARE * best.merit:
        angle, distance = transform.difference(rated[1][1])
        message = f"'{lidar}' fits '{reference}' in two poses, {np.degrees(angle):.0f} deg and {distance:.2f} m apart."
        findings.append(Finding("failure", "registration_ambiguous", message, "Add a scene that is less regular."))
    else:
        findings += _if_loose(reference, lidar, covariance)
    if best.conflict > MAX_CONFLICT:
        covariance = covariance + SurfaceMatches.UNKNOWN
    return Registration(transform, covariance, best.overlap, matches.misfit, free, findings)


def _if_loose(reference: str, lidar: str, covariance: Floats) -> list[Finding]:
    angle, distance = worst_sigmas(covariance)
    if angle < _LOOSE_ROTATION and distance < _LOOSE_TRANSLATION:
        return []
    sigmas = f"{np.degrees(angle):.2f} deg and {distance:.3f} m"
    message = f"The scenes fix '{lidar}' against '{reference}' only to {sigmas}."
    return [Finding("warning", "registration_loose", message, "Add scenes with nearby walls that both can see.")]


def _search(scene: ScanPair, guess: Transform) -> list[Transform]:
    """Coarse point-to-plane ICP from every start."""
    fixed, moving = _flat_sample(scene.fixed, *_FIXED_SAMPLE), _flat_sample(scene.moving, *_MOVING_SAMPLE)
    surfaces, points = SurfaceMap(scene.fixed.points[fixed], scene.fixed.normals[fixed]), scene.moving.points[moving]
    poses = [retract(guess, np.append(rotation, np.zeros(3))) for rotation in _START_ROTATIONS]
    for distance in _SEARCH_DISTANCES:
        poses = _distinct([_near_guess(surfaces.align(points, pose.matrix, distance), pose, guess) for pose in poses])
    return poses


def _flat_sample(surfaces: Surfaces, voxel: float, most: int) -> Ints:
    kept = np.flatnonzero(surfaces.flat)
    kept = kept[one_per_voxel(surfaces.points[kept], voxel)]
    return kept[scattered_picks(len(kept), most)]


def _near_guess(end: Floats, start: Transform, guess: Transform) -> Transform:
    """ICP runs away along what the scene leaves free."""
    angle, distance = guess.difference(pose := Transform(end))
    if angle > MAX_ROTATION:
        return start
    return pose if distance < MAX_TRANSLATION else Transform.from_parts(pose.rotation, guess.translation)


def _distinct(poses: list[Transform]) -> list[Transform]:
    """The poses that repeat none before them."""
    rotations = np.reshape([pose.rotation for pose in poses], (-1, 9))
    places = np.reshape([pose.translation for pose in poses], (-1, 3))
    alike = (rotations @ rotations.T > 1 + 2 * np.cos(_SAME_ROTATION)) & (cdist(places, places) < _SAME_TRANSLATION)
    return [pose for pose, repeats in zip(poses, np.tril(alike, -1).any(axis=1), strict=True) if not repeats]
