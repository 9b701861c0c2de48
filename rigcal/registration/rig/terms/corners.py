"""A camera's corners in the bundle adjustment."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import State
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.reprojection import ReprojectionTerm
from rigcal.registration.rig.terms.base import BoardTerm, ErrorFigure, Outlier, TermInputs

# A view is an outlier past this multiple of the camera's median error, but never under the floor.
_OUTLIER_RATIO = 4
_OUTLIER_FLOOR_PX = 0.5
# A median of fewer views says nothing of what is usual.
MIN_SHARED_VIEWS = 3
# The inflation of the noise grows without bound as the correlation nears one.
MAX_CORRELATION = 0.75


class CornerTerm(ReprojectionTerm, BoardTerm):
    """r = (project(camera_from_board X) - pixel) / sigma, as ``ReprojectionTerm`` has it."""

    kind = "corners"
    figure = ErrorFigure("corners_px", "corners (px)", 1)

    def __init__(self, inputs: TermInputs, camera: str) -> None:
        model, seen = inputs.model, {i: view for i, view in enumerate(inputs.views) if camera in view.images}
        sightings = [(index, view.board, view.images[camera]) for index, view in seen.items()]
        super().__init__(camera, model.cameras[camera], model.boards, sightings, float(self.noise(model, camera)[0]))
        self.sensor = camera
        self._shared_views = {index for index, view in seen.items() if len(view.images) > 1}

    @classmethod
    def build(cls, inputs: TermInputs) -> list[Self]:
        return [cls(inputs, name) for name in inputs.model.cameras if any(name in v.images for v in inputs.views)]

    @classmethod
    def outliers(cls, terms: Sequence[Self], state: State) -> Iterator[Outlier]:
        """In each view that cameras share, the one that fits worst, if it fits far worse than it usually does."""
        worst: dict[int, tuple[float, str, float]] = {}
        for term in terms:
            errors = {view: float(error[0]) for view, error in term.view_errors(state) if view in term._shared_views}
            if len(errors) < MIN_SHARED_VIEWS:
                continue
            limit = max(_OUTLIER_RATIO * float(np.median(list(errors.values()))), _OUTLIER_FLOOR_PX)
            for view, error in errors.items():
                if error > limit:
                    worst[view] = max(worst.get(view, (0, "", 0)), (error / limit, term.sensor, error))
        for view, (_, camera, error) in worst.items():
            reason = f"its corners lie {error:.1f} px from where the other cameras saw the board: it may have moved"
            yield Outlier(view, camera, reason)

    def view_errors(self, state: State) -> Iterator[tuple[int, Floats]]:
        """Each view's RMS reprojection error."""
        squares = self.evaluate(state, False).squares * self.sigma**2
        views, owners, counts = np.unique(self.views, return_inverse=True, return_counts=True)
        return zip(views.tolist(), np.sqrt(np.bincount(owners, squares) / counts)[:, None], strict=True)


def effective_corner_noise(fit: CameraFit) -> float:
    """The noise of independent corners that would place a board as well as this camera's do.

    A lens that is a little off, or a board that is not flat, correlates the errors of neighbouring corners, and such
    errors do not average out. Over a grid whose neighbours correlate by r, the mean's error grows by (1 + r) / (1 - r).
    """
    assert fit.adjustment is not None
    residuals, views = fit.adjustment.residuals, fit.adjustment.term.views
    products = (residuals[1:] * residuals[:-1]).sum(axis=1)[views[1:] == views[:-1]]
    correlation = np.clip(products.mean() / (2 * np.mean(residuals**2) + 1e-12), 0, MAX_CORRELATION)
    return float(fit.sigma * (1 + correlation) / (1 - correlation))
