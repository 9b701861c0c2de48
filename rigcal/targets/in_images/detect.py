"""Finding boards in an image. Nothing here keeps state, so threads may call it at once."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec, TargetSpec
from rigcal.sensors.cameras.images import to_grey8
from rigcal.targets.in_images.chessboard import chequered_lattices, read_chessboard
from rigcal.targets.in_images.circles import dotted_lattices, read_circles
from rigcal.targets.in_images.coded import find_aprilgrid, find_charuco, find_holes_board
from rigcal.targets.in_images.lattice import rim_cells
from rigcal.targets.in_images.sampling import LocalMaps, brightness, enclosed, within
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import grid_cells

SMALLEST_SIDE_PX = 16
# The share of each side's rim that must lie in the image for the board to be seen to end there.
_MIN_RIM_IN_IMAGE = 0.6


def find_board_in_image(image: Image, spec: TargetSpec) -> BoardInImage | None:
    """The board's points, labelled as seen from the front. Those that are hidden or spoilt are left out."""
    return find_boards_in_image(image, [spec]).get(0)


def find_boards_in_image(image: Image, specs: Sequence[TargetSpec]) -> dict[int, BoardInImage]:
    """Each board that is in the image, by its index in ``specs``. No part of the image is given to two boards."""
    if min(image.shape[:2]) < SMALLEST_SIDE_PX:
        return {}
    grey = brightness(image)
    found: dict[int, BoardInImage] = {}

    def claim(index: int, seen: BoardInImage | None) -> None:
        if seen and not any(enclosed(seen.pixels, other.pixels).mean() > 0.5 for other in found.values()):
            found[index] = seen

    def search(lattices: Iterable[tuple], kind: type, read: Callable[..., BoardInImage | None]) -> None:
        # The largest first: a small board with a few strays could pass for one a little larger.
        wanted = sorted((i for i, spec in enumerate(specs) if isinstance(spec, kind)), key=lambda i: -_count(specs[i]))
        for lattice in lattices if wanted else ():
            for index in wanted:
                seen = None if index in found else read(*lattice, specs[index])
                if seen and not _may_be_part_of_another(grey, seen, specs[index], specs):
                    claim(index, seen)
            if found.keys() >= set(wanted):
                return

    # Coded boards come first, as a ChArUco board is a chessboard too.
    for index, spec in enumerate(specs):
        if isinstance(spec, CharucoSpec):
            claim(index, find_charuco(grey, to_grey8(image), spec))
        elif isinstance(spec, AprilGridSpec):
            claim(index, find_aprilgrid(grey, to_grey8(image), spec))
    for index, spec in enumerate(specs):
        if isinstance(spec, HolesSpec):
            claim(index, find_holes_board(grey, to_grey8(image), spec))
    chequered = ((lattice,) for lattice in chequered_lattices(grey))
    search(chequered, ChessboardSpec, lambda lattice, spec: read_chessboard(grey, lattice, spec.inner_corners))
    search(dotted_lattices(grey), CirclesSpec, partial(read_circles, grey))
    return dict(sorted(found.items()))


def _counts(spec: TargetSpec) -> tuple[int, int]:
    if isinstance(spec, ChessboardSpec):
        return spec.inner_corners
    return spec.circles if isinstance(spec, CirclesSpec) else (0, 0)


def _count(spec: TargetSpec) -> int:
    return _counts(spec)[0] * _counts(spec)[1]


def _may_be_part_of_another(grey: Floats, seen: BoardInImage, spec: TargetSpec, specs: Sequence[TargetSpec]) -> bool:
    """Where the rig has a larger board of the same kind, this one must be seen whole, and seen to end on every side."""
    if not any(other.type == spec.type and _count(other) > _count(spec) for other in specs):
        return False
    cells = grid_cells(*_counts(spec))[seen.ids]
    rims = (LocalMaps.fit(cells, seen.pixels, side).centres for side in rim_cells(_counts(spec)))
    return len(seen.ids) < _count(spec) or not all(np.mean(within(grey, rim, 3)) > _MIN_RIM_IN_IMAGE for rim in rims)
