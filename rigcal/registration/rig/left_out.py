"""How well a rig explains views that had no say in it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.optim.least_squares import solve
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.terms.corners import CornerTerm
from rigcal.registration.rig.terms.registry import TERM_KINDS
from rigcal.registration.rig.views import LinkedView


@dataclass(frozen=True, eq=False)
class ViewError:
    """One sensor's residuals of one kind in one view, in pixels or metres."""

    view: str
    sensor: str
    kind: str
    residuals: Floats


def measure_views(model: RigModel, views: Sequence[LinkedView]) -> list[ViewError]:
    """Only the boards' poses are fitted: by the cameras alone wherever one saw the board."""
    held = [*(("pose", name) for name in model.poses), *model.vectors]
    errors = []
    for by_camera in (True, False):
        part = [view for view in views if bool(view.images) == by_camera]
        if not part:
            continue
        problem = Problem(model, part, held, scan_errors=False)
        terms = problem.terms_of(CornerTerm) if by_camera else problem.terms
        state = solve(terms, problem.state, held, iterations=10, tolerance=0.1).state
        errors += [
            ViewError(part[index].name, term.sensor, term.kind, residuals)
            for term in problem.measurements
            for index, residuals in term.view_errors(state)
            if len(residuals)
        ]
    return errors


def summarise(errors: Iterable[ViewError]) -> dict[str, float]:
    """One figure for each kind that is among them."""
    listed = list(errors)
    return {
        kind.kind: kind.summarise(np.concatenate(parts))
        for kind in TERM_KINDS
        if (parts := [error.residuals for error in listed if error.kind == kind.kind])
    }
