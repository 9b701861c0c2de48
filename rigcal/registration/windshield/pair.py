"""A stereo pair behind glass: how its extrinsics and its depths change when the glass is ignored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.pipeline import calibrate_on_boards
from rigcal.registration.windshield.camera import CameraStudy, CameraViews

DEPTHS = (10.0, 20.0, 30.0, 40.0, 50.0)
OUTSIDE = "calibrated outside"
BARE_LENSES = "bare lenses, extrinsics fitted inside"
PLAIN_LENSES = "plain lenses fitted inside"
WINDSHIELD = "windshield model"
MIN_SHARED_VIEWS = 3


@dataclass(frozen=True, eq=False)
class GlazedPair:
    first: Camera
    second: Camera
    first_from_second: Transform

    def ranges(self, in_first: Floats, in_second: Floats) -> Floats:
        """How far along the first camera's ray it passes nearest the second's. Infinite where they diverge."""
        origins, rays = self.first.ray_origins(in_first), self.first.unproject(in_first)
        gaps = self.first_from_second.apply(self.second.ray_origins(in_second)) - origins
        others = self.second.unproject(in_second) @ self.first_from_second.rotation.T
        normals = np.cross(rays, others)
        with np.errstate(divide="ignore", invalid="ignore"):
            ranges = (np.cross(gaps, others) * normals).sum(axis=1) / (normals * normals).sum(axis=1)
        return np.where(ranges <= 0, np.inf, ranges)


@dataclass(frozen=True)
class DepthError:
    """In metres, over what both cameras see of a wall at ``depth``.

    ``median`` has a sign. ``typical`` and ``worst`` are the sizes that half and 95% of the errors stay under.
    """

    way: str
    depth: float
    median: float
    typical: float
    worst: float


@dataclass(frozen=True, eq=False)
class PairStudy:
    """``ways`` holds the pair as each way of calibrating finds it. Depth errors are against the windshield model."""

    names: tuple[str, str]
    ways: dict[str, GlazedPair]
    depth_errors: list[DepthError]

    @property
    def reference(self) -> str:
        """What the changes in extrinsics are measured from."""
        return OUTSIDE if OUTSIDE in self.ways else WINDSHIELD


def study_pairs(studies: Mapping[str, CameraStudy], outside: Mapping[str, CameraViews]) -> list[PairStudy]:
    """Of every two cameras that saw the board together behind the glass."""
    pairs = []
    for names in combinations([name for name, study in studies.items() if study.displacements], 2):
        two = {name: studies[name] for name in names}
        if len(set.intersection(*(set(study.glass.sightings) for study in two.values()))) >= MIN_SHARED_VIEWS:
            ways = _ways(two, outside)
            if WINDSHIELD in ways:
                pairs.append(PairStudy(names, ways, depth_errors(ways)))
    return pairs


def depth_errors(ways: Mapping[str, GlazedPair]) -> list[DepthError]:
    truth = ways[WINDSHIELD]
    size = np.array(truth.first.image_size)
    pixels = (0.05 * size + 0.9 * pixel_grid(truth.first.image_size, 24)).reshape(-1, 2)
    origins, rays = truth.first.ray_origins(pixels), truth.first.unproject(pixels)
    errors = []
    for way, depth in ((way, depth) for way in ways if way != WINDSHIELD for depth in DEPTHS):
        ranges = depth / rays[:, 2]
        points = origins + rays * ranges[:, None]
        in_second = truth.second.project(truth.first_from_second.inverse().apply(points))
        both = truth.second.contains(in_second) & (rays[:, 2] > 0.2)
        # By the ratio of ranges, as each way's camera frame is turned a little differently.
        depth_errors = depth * (ways[way].ranges(pixels[both], in_second[both]) / ranges[both] - 1)
        depth_errors = depth_errors[~np.isnan(depth_errors)]
        if len(depth_errors):
            typical, worst = np.quantile(np.abs(depth_errors), (0.5, 0.95), method="nearest")
            errors.append(DepthError(way, depth, float(np.median(depth_errors)), float(typical), float(worst)))
    return errors


def _ways(two: Mapping[str, CameraStudy], outside: Mapping[str, CameraViews]) -> dict[str, GlazedPair]:
    inside = {name: study.recording for name, study in two.items()}
    ways = {}
    if all(study.bare for study in two.values()):
        if two.keys() <= outside.keys():
            ways[OUTSIDE] = _solve(outside, {name: outside[name].fit(known=two[name].bare) for name in two})
        ways[BARE_LENSES] = _solve(inside, {name: inside[name].fit(known=two[name].bare) for name in two})
    # The lens's own model is what one would fit who did not think of the glass.
    models = {
        name: camera.lens.model
        for name, study in two.items()
        if isinstance(camera := study.glass.camera, WindshieldCamera)
    }
    ways[PLAIN_LENSES] = _solve(inside, {name: inside[name].fit(model=models[name]) for name in models})
    ways[WINDSHIELD] = _solve(inside, {name: study.glass for name, study in two.items()})
    return {way: pair for way, pair in ways.items() if pair}


def _solve(recorded: Mapping[str, CameraViews], fits: Mapping[str, CameraFit]) -> GlazedPair | None:
    first, second = fits
    if not all(fit.adjustment for fit in fits.values()):
        return None
    rig = calibrate_on_boards(recorded[first].boards, recorded[first].views, fits, lidars=[]).rig
    if rig is None:
        return None
    return GlazedPair(rig.model.cameras[first], rig.model.cameras[second], rig.model.transform(first, second))
