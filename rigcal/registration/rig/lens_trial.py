"""Whether the given lenses are what a LiDAR's planes and its pattern disagree about.

The pattern fixes the board's direction, so a lens that is a little off leaves all of its error in the board's depth.
No one number of the lens need be wrong by enough to be named, so here all of them are freed together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from rigcal.registration.intrinsics.given import loose_prior
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.cross_validation import left_out_errors, refit_folds
from rigcal.registration.rig.left_out import summarise
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.result import COMPARISON_FOLDS, SolvedRig
from rigcal.verdict import Finding

# A smaller error on the planes than this, in metres, is the LiDAR's own.
MIN_PLANE_ERROR = 0.006
# Freed lenses must cut it to this share.
MAX_SHARE_LEFT = 0.85
_STEPS = 3


def try_free_lenses(rig: SolvedRig, given: Sequence[str]) -> Iterator[Finding]:
    """``given`` names the cameras whose lenses were held."""
    held = summarise(rig.left_out["joint"])
    if not given or held.get("plane", 0) < MIN_PLANE_ERROR or "pattern" not in held:
        return
    model = rig.joint.model
    for name in given:
        prior = loose_prior(("camera", name), model.cameras[name])
        model = model.with_unknown(prior.key, prior.mean, [prior])
    problem = Problem(model, rig.views, rig.joint.problem.held)
    folds = refit_folds(JointFit(problem, problem.solve(_STEPS), []), COMPARISON_FOLDS)
    freed = summarise(left_out_errors(folds, problem.solved_views()))
    if freed["plane"] < MAX_SHARE_LEFT * held["plane"]:
        message = (
            f"The scans' planes and their pattern disagree because of the intrinsics given for {', '.join(given)}. "
            f"With those fitted, left-out views lie {1e3 * freed['plane']:.1f} mm from the plane and "
            f"{1e3 * freed['pattern']:.1f} mm from the pattern, not {1e3 * held['plane']:.1f} and "
            f"{1e3 * held['pattern']:.1f} mm."
        )
        yield Finding("note", "lens_limits_planes", message, "Set `refine_intrinsics: true` to have them fitted.")
