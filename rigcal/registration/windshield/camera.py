"""One camera behind glass, against the same camera without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.intrinsics.result import CameraFit, ModelScore
from rigcal.targets.board import Board
from rigcal.targets.observations import View

NEAR_AND_FAR = (2.0, 50.0)
_FIELD_COLUMNS = 20
_AS_GOOD = 1.03


@dataclass(frozen=True, eq=False)
class CameraViews:
    """One camera's views on one side of the glass. ``given`` is the intrinsics that its rig.yaml states."""

    name: str
    image_size: tuple[int, int]
    boards: Sequence[Board]
    views: Sequence[View]
    given: Camera | None = None

    def fit(self, **options: Any) -> CameraFit:
        return fit_camera(self.name, self.image_size, self.boards, self.views, **options)

    def by_board(self) -> dict[str, CameraViews]:
        parts = {
            board.name: [view for view in self.views if view.board == index and self.name in view.images]
            for index, board in enumerate(self.boards)
        }
        return {name: replace(self, views=views) for name, views in parts.items() if views}


@dataclass(frozen=True, eq=False)
class Displacement:
    """What the bare lens sees at ``pixels``, ``distance`` away, the glass moves by ``shifts``. Both are (N, 2)."""

    distance: float
    pixels: Floats
    shifts: Floats

    @property
    def rms(self) -> float:
        return rms(np.hypot(*self.shifts.T))

    @property
    def worst(self) -> float:
        return float(np.hypot(*self.shifts.T).max())


@dataclass(frozen=True, eq=False)
class CameraStudy:
    """``sides`` holds every model's fit "inside", and "outside" if recorded; ``boards`` the same for each board.

    ``bare`` is the lens without glass where that is known, and ``glass`` the windshield model, over ``bare`` if it is.
    """

    recording: CameraViews
    sides: dict[str, CameraFit]
    boards: dict[tuple[str, str], CameraFit]
    bare: Camera | None
    glass: CameraFit
    displacements: list[Displacement]


def best_lens(fit: CameraFit) -> ModelScore | None:
    """The model chosen; or where that is the windshield, the simplest lens that is about as good as any."""
    lenses = [score for score in fit.models if score.camera.model != "windshield"]
    chosen = [score for score in lenses if fit.camera and score.camera.model == fit.camera.model]
    best = min((score.left_out_rms for score in lenses), default=0)
    return next(iter(chosen or [score for score in lenses if not score.left_out_rms > _AS_GOOD * best]), None)


def study_camera(inside: CameraViews, outside: CameraViews | None) -> CameraStudy:
    recorded = {"inside": inside} | ({"outside": outside} if outside else {})
    sides = {side: recording.fit(every_model=True) for side, recording in recorded.items()}
    boards: dict[tuple[str, str], CameraFit] = {}
    for side, recording in recorded.items():
        parts = recording.by_board()
        boards |= {(side, name): part.fit() if len(parts) > 1 else sides[side] for name, part in parts.items()}
    bare = _bare_lens(inside, outside, sides.get("outside"))
    if bare is None and isinstance(sides["inside"].camera, WindshieldCamera):
        glass = sides["inside"]
    else:
        glass = inside.fit(model="windshield", known=bare)
    glazed = glass.camera
    fields = (
        [displacement(glazed, distance) for distance in NEAR_AND_FAR] if isinstance(glazed, WindshieldCamera) else []
    )
    return CameraStudy(inside, sides, boards, bare, glass, [field for field in fields if len(field.pixels)])


def displacement(camera: WindshieldCamera, distance: float) -> Displacement:
    margin = np.array(camera.image_size) * 0.025
    pixels = (margin + 0.95 * pixel_grid(camera.image_size, _FIELD_COLUMNS)).reshape(-1, 2)
    shifts = camera.project(camera.pane.lens_centre + distance * camera.lens.unproject(pixels)) - pixels
    held = np.isfinite(shifts[:, 0])
    return Displacement(distance, pixels[held], shifts[held])


def _bare_lens(inside: CameraViews, outside: CameraViews | None, outside_fit: CameraFit | None) -> Camera | None:
    if outside_fit and outside_fit.camera and (lens := best_lens(outside_fit)):
        return lens.camera if outside_fit.camera.model == "windshield" else outside_fit.camera
    given = (outside and outside.given) or inside.given
    return given.lens if isinstance(given, WindshieldCamera) else given
