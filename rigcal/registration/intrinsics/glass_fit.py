"""Fitting the windshield model over a lens: first on a coarse spline, then on a fine one."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np
from scipy import linalg

from rigcal.arrays import Floats
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.optim.least_squares import Prior
from rigcal.registration.intrinsics.adjustment import Adjustment, SeenBoard
from rigcal.registration.intrinsics.glass_evidence import LEANS, PANE_SIGMAS, PANE_SIZES, GlassEvidence, pane_leaning
from rigcal.registration.intrinsics.glass_prior import KnotCovariance, Scales
from rigcal.registration.intrinsics.outliers import without_outliers

# The prior, not the grid, sets how smooth the field is. Finer cells are slow, and gain hundredths of a pixel.
_COARSE_CELLS = 54
MAX_CELLS = 150
_CORNERS_PER_CELL = 10
# In log evidence. Noise alone stays far below the first; the second is about 1% of the RMS.
_SIGN_OF_GLASS = 5
_GAIN_PER_CORNER = 0.02
_SLOPE_SIGMA = 0.5


class GlassFit:
    """``lens`` is a solved adjustment. Where that holds its lens fixed, so does this."""

    def __init__(self, lens: Adjustment) -> None:
        self._lens_prior = lens.prior
        self._start = _on_grid(lens, _COARSE_CELLS, lens.prior is None, Scales())
        self._evidence = GlassEvidence(self._start, lens.prior)
        costs = [self._evidence.cost(Scales(*lean)) for lean in LEANS]
        self._expected, self._cost = Scales(*LEANS[int(np.argmin(costs))]), min(costs)

    @property
    def promising(self) -> bool:
        """Whether the lens leaves a pattern over the image that glass would explain."""
        return self._evidence.cost(None) - self._cost > _SIGN_OF_GLASS + _GAIN_PER_CORNER * len(self._start.points)

    def solved(self, everything: Sequence[SeenBoard]) -> Adjustment:
        """Outliers go only now: under a lens alone, the corners that tell most of the glass look like outliers."""
        scales = self._evidence.best_scales(self._expected, self._expected, evaluations=20)
        coarse = self._with_prior(self._start, self._evidence, scales).solved(iterations=2, tolerance=30)
        cells = np.clip(len(coarse.points) / _CORNERS_PER_CELL, _COARSE_CELLS, MAX_CELLS)
        coarse = replace(coarse, sigma=coarse.typical_error(), flex=coarse.significant_flex())
        fine = _on_grid(coarse, cells, self._lens_prior is None, scales)
        evidence = GlassEvidence(fine, self._lens_prior)
        scales = evidence.best_scales(scales, self._expected, evaluations=6)
        return without_outliers(self._with_prior(fine, evidence, scales).solved(iterations=10), everything)

    def _with_prior(self, adjustment: Adjustment, evidence: GlassEvidence, scales: Scales) -> Adjustment:
        assert isinstance(adjustment.camera, WindshieldCamera)
        factor = linalg.cholesky(KnotCovariance(evidence.geometry, scales).matrix, lower=True)
        whitening = linalg.lapack.dtrtri(factor, lower=True)[0]
        pane = _likeliest_pane(evidence.pane_gains(whitening.T @ whitening), scales)
        lens = [] if self._lens_prior is None else [self._lens_prior]
        mean = [*(prior.mean for prior in lens), np.array(astuple(pane)), np.zeros(len(factor))]
        pane_whitening = np.diag(1 / np.array([_SLOPE_SIGMA, _SLOPE_SIGMA, *PANE_SIGMAS]))
        whitening = linalg.block_diag(*(prior.whitening for prior in lens), pane_whitening, whitening)
        prior = Prior(adjustment.key, np.concatenate(mean), whitening)
        return replace(adjustment, camera=adjustment.camera.with_pane(pane), prior=prior)


def _likeliest_pane(gains: Floats, scales: Scales) -> Pane:
    """The shift and the ripple both tell of the lean. Where the corners show no shift, none is assumed."""
    scores = gains - 2 * np.linalg.norm(np.array(LEANS) - scales[:2], axis=1)
    if scores.max() < -2:
        return pane_leaning(scales[:2], np.zeros(2))
    return pane_leaning(LEANS[int(np.argmax(scores))], PANE_SIZES)


def _on_grid(adjustment: Adjustment, cells: float, holds_lens: bool, scales: Scales) -> Adjustment:
    """With no pane, and a spline of about this many cells that roughly keeps any field it had."""
    old = adjustment.camera
    lens = old.lens if isinstance(old, WindshieldCamera) else old
    assert isinstance(lens, Lens)
    width, height = lens.image_size
    # A pane that leans about x is foreshortened along v, and needs flatter cells.
    flatness = np.sqrt(np.divide(*np.maximum(np.cos([scales.lean_y, scales.lean_x]), 0.4)))
    rows = np.sqrt(cells * height / width * flatness)
    shape = 2, max(round(rows), 1) + 3, max(round(cells / rows), 1) + 3
    camera = WindshieldCamera.of(lens, Pane(), np.zeros(shape), holds_lens)
    if isinstance(old, WindshieldCamera):
        places = np.stack(np.meshgrid(*camera.spline.knot_positions), axis=-1).reshape(-1, 2)
        camera = WindshieldCamera.of(lens, Pane(), old.spline(places).T.reshape(shape), holds_lens)
    return replace(adjustment, camera=camera, prior=None)
