"""Sightings that a solved rig cannot explain."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rigcal.registration.rig.problem import Problem
from rigcal.registration.rig.view_errors import pixel_errors
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.observations import Dropped

# In standard deviations of one view's shared error, over its six directions.
_SCAN_LIMIT = 6.5
# In standard deviations of one edge.
_EDGE_LIMIT = 4
# In multiples of the camera's usual error, and in pixels.
_IMAGE_LIMIT, _IMAGE_FLOOR = 4, 0.5


def without_outliers(problem: Problem) -> tuple[list[LinkedView], list[Dropped]]:
    views, dropped = problem.solved_views(), []
    for index, lidar, gap in _clashing_scans(problem):
        reason = f"{gap} from where the other sensors saw the board, far more than in other views: it may have moved"
        dropped.append(Dropped(views[index].name, lidar, reason))
        views[index] = views[index].without_scan(lidar)
    for index, camera, error in _clashing_images(problem):
        view = views[index]
        reason = f"its corners lie {error:.1f} px from where the other cameras saw the board: it may have moved"
        dropped.append(Dropped(view.name, camera, reason))
        views[index] = replace(view, images={name: seen for name, seen in view.images.items() if name != camera})
    return [view for view in views if view.images or len(view.scans) > 1], dropped


def _clashing_scans(problem: Problem) -> Iterator[tuple[int, str, str]]:
    for shared, edges in zip(problem.shared_errors, problem.edges, strict=True):
        group, misses = shared.group, np.abs(edges.distances(problem.state))
        for owner, step in enumerate(group.shared_errors(problem.state)):
            stray = (edges.owners == owner) & (misses > _EDGE_LIMIT * edges.sigmas)
            if np.linalg.norm(step / shared.noise.per_view) > _SCAN_LIMIT:
                turn, shift = np.linalg.norm(step.reshape(2, 3), axis=1)
                yield group.views[owner], group.lidar, f"it lies {1e3 * shift:.0f} mm and {np.degrees(turn):.1f} deg"
            elif 2 * stray.sum() > (edges.owners == owner).sum():
                yield group.views[owner], group.lidar, f"its edges lie {1e3 * np.median(misses[stray]):.0f} mm"


def _clashing_images(problem: Problem) -> list[tuple[int, str, float]]:
    """In each view that several cameras share, the one that fits worst, if it fits far worse than it usually does."""
    worst: dict[int, tuple[float, str, float]] = {}
    for camera, errors in pixel_errors(problem).items():
        shared = {index: error for index, error in errors.items() if len(problem.views[index].images) > 1}
        if len(shared) < 3:
            continue
        limit = max(_IMAGE_LIMIT * float(np.median(list(shared.values()))), _IMAGE_FLOOR)
        for index, error in shared.items():
            if error > limit:
                worst[index] = max(worst.get(index, (0, "", 0)), (error / limit, camera, error))
    return [(index, camera, error) for index, (_, camera, error) in worst.items()]
