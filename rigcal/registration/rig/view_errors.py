"""How well a rig explains views that had no say in it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.optim.least_squares import solve
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.views import LinkedView

# Hands and stands put some line ends far off the outline.
_KEPT_EDGES = 0.9


@dataclass(frozen=True, eq=False)
class ViewError:
    """One sensor's error in one view: a camera's RMS in pixels, or a LiDAR's distances in metres.

    ``plane`` is the mean distance of the board's points behind the board; ``edges`` are past its outline.
    """

    view: str
    sensor: str
    pixels: float | None = None
    plane: float | None = None
    edges: Floats | None = None


@dataclass(frozen=True)
class ErrorSummary:
    views: int
    pixels: float | None
    plane: float | None
    edge: float | None


def measure_views(model: RigModel, views: Sequence[LinkedView]) -> list[ViewError]:
    """Only the boards' poses are fitted: by the cameras alone wherever one saw the board."""
    held = [*(("pose", name) for name in model.poses), *model.vectors]
    errors = []
    for by_camera in (True, False):
        part = [view for view in views if bool(view.images) == by_camera]
        if not part:
            continue
        problem = Problem(model, part, held, shared_errors=False)
        terms = list(problem.corners.values()) if by_camera else problem.terms
        problem.state = solve(terms, problem.state, held, iterations=10, tolerance=0.1).state
        errors += _errors(problem)
    return errors


def summarise(errors: Iterable[ViewError]) -> ErrorSummary:
    listed = list(errors)
    pixels = [error.pixels for error in listed if error.pixels is not None]
    planes = [error.plane for error in listed if error.plane is not None]
    edges = np.sort(np.abs(np.concatenate([[], *(error.edges for error in listed if error.edges is not None)])))
    return ErrorSummary(
        len({error.view for error in listed}),
        rms(pixels) if pixels else None,
        rms(planes) if planes else None,
        rms(edges[: int(np.ceil(_KEPT_EDGES * len(edges)))]) if len(edges) else None,
    )


def pixel_errors(problem: Problem) -> dict[str, dict[int, float]]:
    """Each camera's RMS, by the index of the view."""
    errors = {}
    for camera, term in problem.corners.items():
        squares = term.evaluate(problem.state, False).squares * problem.model.pixel_noise[camera] ** 2
        views, owners, counts = np.unique(term.views, return_inverse=True, return_counts=True)
        errors[camera] = dict(zip(views.tolist(), np.sqrt(np.bincount(owners, squares) / counts).tolist(), strict=True))
    return errors


def _errors(problem: Problem) -> list[ViewError]:
    errors = [
        ViewError(problem.views[index].name, camera, pixels=error)
        for camera, by_view in pixel_errors(problem).items()
        for index, error in by_view.items()
    ]
    for plane, edge in zip(problem.planes, problem.edges, strict=True):
        depths, margins = plane.distances(problem.state), edge.distances(problem.state)
        for owner, index in enumerate(plane.group.views):
            depth = float(np.mean(depths[plane.owners == owner]))
            errors.append(
                ViewError(problem.views[index].name, plane.group.lidar, None, depth, margins[edge.owners == owner])
            )
    return errors
