"""Each board's outline as the cameras see it, for the bundle adjustment."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.geometry.planes import scattered_picks
from rigcal.optim.least_squares import Prior
from rigcal.progress import map_on_all_cores
from rigcal.registration.rig.model import CENTRE, RigModel
from rigcal.registration.rig.outline import OPEN_SIGMAS, first_outline
from rigcal.registration.rig.views import LinkedView
from rigcal.targets.in_images.outline import MIN_VIEWS, BoardGrid, SeenOutline, find_outline, turns_that_agree

# The grey image behind a view, given the names of the view and the camera. None for a corner table.
ImageReader = Callable[[str, str], Image | None]

# More views than this make the stack no sharper.
MAX_STACKED = 40


@dataclass(frozen=True, eq=False)
class ImageOutlines:
    """``views`` are labelled so that each outline lies the same way round in all. The rest are by the board's name."""

    views: list[LinkedView]
    outlines: dict[str, SeenOutline]


def outlines_from_images(model: RigModel, views: Sequence[LinkedView], read: ImageReader) -> ImageOutlines:
    turned, outlines = list(views), {}
    for number, board in enumerate(model.boards):
        scanned = [view for view in views if view.board == number and view.scans]
        if not scanned:
            continue
        size = first_outline(board, scanned, model)[-2:].tolist()
        grid = BoardGrid.around(board.pattern_size, size)
        still = [i for i, view in enumerate(views) if view.board == number and view.images and view.motion is None]
        stacked = sorted(still[pick] for pick in scattered_picks(len(still), MAX_STACKED))

        def profile(index: int, grid: BoardGrid = grid) -> tuple[Floats, float] | None:
            return _edge_profiles(model, views[index], grid, read)

        measured = zip(stacked, map_on_all_cores(profile, stacked, "Finding the outline"), strict=True)
        seen = {index: result for index, result in measured if result}
        if len(seen) < MIN_VIEWS:
            continue
        profiles = np.array([profile for profile, _ in seen.values()])
        is_square = abs(size[0] - size[1]) < grid.depths[-1] / 4
        turns = turns_that_agree(profiles, [0, *(turn for turn in board.symmetries if turn == 2 or is_square)])
        for index, turn in zip(seen, turns, strict=True):
            if turn and not any(scan.pattern for scan in views[index].scans.values()):
                turned[index] = views[index].turned(board, int(turn))
        aligned = np.array([np.roll(profile, -turn, axis=0) for profile, turn in zip(profiles, turns, strict=True)])
        image_pixel = float(np.median([pixel for _, pixel in seen.values()]))
        outlines[board.name] = find_outline(aligned, grid, size, image_pixel)
    return ImageOutlines(turned, outlines)


def with_seen_centres(model: RigModel, outlines: Mapping[str, SeenOutline]) -> RigModel:
    """Each outline starts from, and is held near, the centre that the images show."""
    for name, seen in outlines.items():
        key, shown = ("outline", name), np.isfinite(seen.sigma)
        outline, sigmas = model.vectors[key].copy(), OPEN_SIGMAS.copy()
        outline[CENTRE] = np.where(shown, seen.centre, outline[CENTRE])
        sigmas[CENTRE] = np.where(shown, seen.sigma, sigmas[CENTRE])
        model = model.with_unknown(key, outline, [Prior.about(key, outline, sigmas)])
    return model


def _edge_profiles(
    model: RigModel, view: LinkedView, grid: BoardGrid, read: ImageReader
) -> tuple[Floats, float] | None:
    """From the camera that sees the board largest, with the side of that camera's pixel on the board."""
    poses = {name: model.poses[name].inverse() @ view.root_from_board for name in view.images}
    pixels = {name: float(np.linalg.norm(pose.translation)) / model.cameras[name].fx for name, pose in poses.items()}
    for name in sorted(pixels, key=lambda name: pixels[name]):
        if (grey := read(view.name, name)) is not None:
            return grid.edge_profiles(grid.rectify(grey, model.cameras[name], poses[name])), pixels[name]
    return None
