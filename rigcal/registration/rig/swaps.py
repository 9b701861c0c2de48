"""Two cameras whose given intrinsics belong to each other."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from rigcal.arrays import rms
from rigcal.models.optics.camera import Camera
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.pnp import estimate_board_poses
from rigcal.targets.board import Board
from rigcal.targets.observations import View
from rigcal.verdict import Finding

MAX_VIEWS = 20
_CLEARLY_BETTER = 0.9


def swapped_intrinsics(
    boards: Sequence[Board], views: Sequence[View], fits: Mapping[str, CameraFit]
) -> Iterator[Finding]:
    """A swap hides well: the wrong principal point passes for a turn of the camera, and the residual stays small."""

    def error(name: str, camera: Camera) -> float:
        sightings = [(boards[view.board], view.images[name]) for view in views if view.name in fits[name].sightings]
        sightings = sightings[:: len(sightings) // MAX_VIEWS + 1]
        residuals = [
            camera.project_unchecked(board.points[seen.ids] @ pose[:3, :3].T + pose[:3, 3]) - seen.pixels
            for (board, seen), pose in zip(sightings, estimate_board_poses(camera, sightings), strict=True)
        ]
        return rms(np.linalg.norm(np.concatenate(residuals), axis=1))

    given = {name: fit.camera for name, fit in fits.items() if fit.camera and not fit.fitted and len(fit.sightings) > 3}
    for a, b in combinations(given, 2):
        if given[a].image_size != given[b].image_size or abs(given[a].fx / given[b].fx - 1) > 0.5:
            continue
        as_given, swapped = [error(a, given[a]), error(b, given[b])], [error(a, given[b]), error(b, given[a])]
        if swapped[0] < as_given[0] and swapped[1] < as_given[1] and rms(swapped) < _CLEARLY_BETTER * rms(as_given):
            message = (
                f"The intrinsics of {a} and {b} look swapped: each camera's corners fit the other's intrinsics better "
                f"({rms(swapped):.2f} px) than its own ({rms(as_given):.2f} px)."
            )
            yield Finding("failure", "swapped_intrinsics", message, f"Swap the intrinsics of {a} and {b} in rig.yaml.")
