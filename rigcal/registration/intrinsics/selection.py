"""Fitting one named model, or several and choosing among them on left-out views."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.registration.intrinsics.adjustment import Adjustment, SeenBoard
from rigcal.registration.intrinsics.coverage import share_modelled
from rigcal.registration.intrinsics.glass_fit import GlassFit
from rigcal.registration.intrinsics.left_out import LeftOut, leave_out_views
from rigcal.registration.intrinsics.lens_fit import as_model, lens_prior, on_views
from rigcal.registration.intrinsics.outliers import on_everything, without_outliers

# From the simplest to the richest.
LENS_ORDER = ("standard", "fisheye", "omnidirectional", *list(PERSPECTIVE_MODELS)[1:])
# The other combinations are never clearly better than both their parts and the whole.
_AUTO_LENSES = ("standard", "fisheye", "omnidirectional", "tilted", "rational", "thin_prism", "complete")
# No perspective model reaches a corner this far from the axis; and a narrower lens than this is no fisheye.
_WIDEST_PERSPECTIVE = np.radians(80)
_NARROWEST_FISHEYE = np.radians(42)
# A spline can also learn a board's own flaws, and other software cannot read it, so it must win by more.
MIN_GLASS_GAIN = 0.04
# The RMS of the error that a richer model takes away, in pixels, below which it is not worth having.
MIN_LENS_PIXELS = 0.03
MIN_GLASS_PIXELS = 0.06
# A corner must be seen this often for its own misplacement to be told from noise.
MIN_SIGHTINGS = 6
MIN_VIEWS_FOR_GLASS = 12
# The standard lens is preferred up to this many times the fisheye's error: on a narrow field, and on a wide one.
_NARROW_LEEWAY = 1.2
_WIDE_LEEWAY = 1.02
# One without k3, which holds on more of the image, is preferred up to this many times the left-out error.
_PLAINER_LEEWAY = 1.01
_WIDEST_QUANTILE = 0.998


@dataclass(frozen=True, eq=False)
class ModelTrial:
    """One model, solved."""

    adjustment: Adjustment

    @property
    def model(self) -> str:
        return self.adjustment.camera.model

    @cached_property
    def left_out(self) -> LeftOut:
        return leave_out_views(self.adjustment)

    @property
    def holds(self) -> bool:
        """Whether every corner lies in the model's valid field."""
        return bool(np.isfinite(self.adjustment.camera.project(self.adjustment.points)).all())

    def beats(self, other: "ModelTrial") -> bool:
        """Clearly better on left-out views, by an amount that matters in pixels."""
        removed = np.sqrt(max(other.left_out.rms**2 - self.left_out.rms**2, 0))
        if self.model != "windshield":
            return self.left_out.beats(other.left_out) and (self.model == other.model or removed > MIN_LENS_PIXELS)
        # With very sharp corners, glass that makes half of their error is real, and matters far beyond the board.
        least = np.clip(other.left_out.rms / np.sqrt(2), MIN_LENS_PIXELS, MIN_GLASS_PIXELS)
        if removed < least or not self.left_out.beats(other.left_out, MIN_GLASS_GAIN):
            return False
        return bool(removed**2 - _board_faults(other.adjustment) ** 2 > least**2)


def fit_models(rough: Adjustment, seen: Sequence[SeenBoard], model: str) -> tuple[ModelTrial, list[ModelTrial]]:
    """The chosen fit and all that were compared. ``model`` is a model's name, "auto" or "all"."""
    if model in LENS_ORDER:
        # Posed through the start, as that holds wherever the corners are.
        lens = as_model(on_views(rough, seen), model).with_flex().settled()
        only = _finished(without_outliers(lens, seen))
        return only, [only]
    lens = _plain_lens(on_views(rough, seen).with_flex().settled())
    if model == "windshield":
        only = ModelTrial(GlassFit(lens).solved(seen))
        return only, [only]
    glass = GlassFit(lens) if model == "all" or len(seen) >= MIN_VIEWS_FOR_GLASS else None
    glazed = [ModelTrial(glass.solved(seen))] if glass and (model == "all" or glass.promising) else []
    # All models are scored on the same corners: those that the most flexible one accepts.
    if glazed:
        richest = glazed[0].adjustment
        lens = replace(richest, camera=lens.camera, prior=lens.prior).solved()
    else:
        lens = without_outliers(lens, seen)
    trials = _lens_trials(lens, LENS_ORDER if model == "all" else _AUTO_LENSES) + glazed
    chosen = _choose(trials)
    if chosen.model == "windshield":
        return chosen, trials
    return _finished(without_outliers(chosen.adjustment, seen)), trials


def fit_glass_alone(held: Adjustment, seen: Sequence[SeenBoard]) -> ModelTrial:
    whole = on_everything(held, seen).with_flex().settled()
    return ModelTrial(GlassFit(whole).solved(seen))


def _plain_lens(fisheye: Adjustment) -> Adjustment:
    """The standard lens, unless the fisheye is plainly the better."""
    if _widest_angle(fisheye) > _WIDEST_PERSPECTIVE:
        return fisheye
    standard = as_model(fisheye, "standard").solved()
    narrow = _widest_angle(fisheye) < _NARROWEST_FISHEYE
    better = standard.typical_error() < (_NARROW_LEEWAY if narrow else _WIDE_LEEWAY) * fisheye.typical_error()
    return standard if better and ModelTrial(standard).holds else fisheye


def _lens_trials(start: Adjustment, models: Sequence[str]) -> list[ModelTrial]:
    widest = _widest_angle(start)
    solved = {start.camera.model: start}
    for model in models:
        too_wide = model in PERSPECTIVE_MODELS and widest > _WIDEST_PERSPECTIVE
        needless = model not in PERSPECTIVE_MODELS and widest < _NARROWEST_FISHEYE and models is _AUTO_LENSES
        if model not in solved and not too_wide and not needless:
            parent = solved.get("rational" if model.startswith(("rational_", "complete")) else "standard", start)
            solved[model] = as_model(parent if model in PERSPECTIVE_MODELS else start, model).solved(15, tolerance=0.5)
    return [ModelTrial(solved[model]) for model in models if model in solved]


def _choose(trials: list[ModelTrial]) -> ModelTrial:
    """From the simplest on, a model takes the lead only by clearly beating the one that has it."""
    sound = [trial for trial in trials if trial.holds and np.isfinite(trial.left_out.rms)] or trials
    chosen = sound[0]
    for richer in sound[1:]:
        if richer.beats(chosen):
            chosen = richer
    return chosen


def _finished(adjustment: Adjustment) -> ModelTrial:
    """A lens with flat boards held flat, and k3 at zero where all it does is fold the image's unseen corners."""
    trial = _flat_unless_bent(adjustment)
    adjustment, lens = trial.adjustment, trial.adjustment.camera
    if lens.model == "standard" and share_modelled(lens) < 1:
        without_k3 = lens.with_parameters(lens.parameters * (np.array(lens.parameter_names) != "k3"))
        plainer = ModelTrial(
            replace(adjustment, camera=without_k3, prior=lens_prior(adjustment.name, lens, "k3")).solved()
        )
        wider = share_modelled(plainer.adjustment.camera) > share_modelled(lens)
        if wider and plainer.left_out.rms < _PLAINER_LEEWAY * trial.left_out.rms:
            return plainer
    return trial


def _flat_unless_bent(adjustment: Adjustment) -> ModelTrial:
    """Flex that left-out views do not bear out only adds noise to the intrinsics."""
    flat, flex = ModelTrial(replace(adjustment, flex={}).solved()), adjustment.significant_flex()
    if not flex:
        return flat
    bent = ModelTrial(adjustment if len(flex) == len(adjustment.flex) else replace(adjustment, flex=flex).solved())
    return bent if bent.beats(flat) else flat


def _board_faults(adjustment: Adjustment) -> float:
    """The RMS in pixels of what a misplacement of each corner on its board explains, beyond chance."""
    term, residuals = adjustment.term, adjustment.residuals
    labels = np.concatenate([seen.corners.ids * len(adjustment.boards) + seen.board for seen in adjustment.seen])
    _, corner, counts = np.unique(labels, return_inverse=True, return_counts=True)
    d_corner = adjustment.camera.linearize(adjustment.points, False).d_points @ adjustment.poses[term.views, :3, :3]
    matrices, gradients = np.zeros((len(counts), 3, 3)), np.zeros((len(counts), 3))
    np.add.at(matrices, corner, d_corner.transpose(0, 2, 1) @ d_corner)
    np.add.at(gradients, corner, np.einsum("nij,ni->nj", d_corner, residuals))
    often = counts >= MIN_SIGHTINGS
    explained = np.einsum("ci,cij,cj->", gradients[often], np.linalg.pinv(matrices[often]), gradients[often])
    noise = ((residuals**2).sum() - explained) / (residuals.size - 3 * often.sum())
    return float(np.sqrt(max(explained - 3 * often.sum() * noise, 0) / len(residuals)))


def _widest_angle(adjustment: Adjustment) -> float:
    points = adjustment.points
    return float(np.quantile(np.arctan2(np.hypot(points[:, 0], points[:, 1]), points[:, 2]), _WIDEST_QUANTILE))
