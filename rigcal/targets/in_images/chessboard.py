"""Chessboards: every chequered lattice in the image is grown to its full extent, and then compared with the board."""

from collections.abc import Iterator, Sequence

import numpy as np

from rigcal.arrays import Bools, Floats, Image, Ints
from rigcal.targets.in_images.corners import corner_contrasts, quadrant_values, refine_corners, snap_to_corners
from rigcal.targets.in_images.lattice import (
    MIN_SHARE,
    QUARTER_TURNS,
    SEED_CELLS,
    Lattice,
    grow_lattice,
    labellings,
    rim_cells,
    whole_squares,
)
from rigcal.targets.in_images.saddles import pyramid, seed_squares
from rigcal.targets.in_images.sampling import LocalMaps, enclosed
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import grid_cells

_SEEDS_A_SCALE = 8
# A lattice is grown again where its first square has a side of at least this, and under twice this.
_GROWING_SIDE_PX = 12
# In squares. Many boards have their outer squares cut to a half.
_CHECKING_RADIUS = 0.35
_REFINING_RADIUS = 0.42
_CLOSE_UP_DISTANCE = 0.15
# As shares of the board's usual contrast.
_MIN_CLOSE_UP_CONTRAST = 0.1
_MIN_RECOVERED_CONTRAST = 0.25
_MIN_GROWING_CONTRAST = 0.12
# A place on the rim is chequered if its shades part by this share; and so is the rim, if this share of it is.
_MIN_RIM_GAP = 0.3
_MAX_CHEQUERED_RIM = 0.55


def chequered_lattices(grey: Floats) -> Iterator[Lattice]:
    """Those with large squares come first, so a caller who stops early never pays for the fine scales."""
    grown: list[Lattice] = []
    levels = pyramid(grey)
    for seeds in seed_squares(levels):
        for lattice in grown:
            seeds = seeds[~enclosed(seeds.mean(axis=1), lattice.pixels)]
        for _ in range(_SEEDS_A_SCALE):
            if not len(seeds):
                break
            seed, seeds = seeds[0], seeds[1:]
            if (found := _grow(grey, seed)) is not None:
                grown.append(found)
                seeds = seeds[~enclosed(seeds.mean(axis=1), found.pixels)]
                yield found
            if (coarse := _grow_coarsely(levels, seed)) and (found is None or len(coarse.cells) > len(found.cells)):
                yield coarse


def read_chessboard(grey: Floats, lattice: Lattice, inner_corners: tuple[int, int]) -> BoardInImage | None:
    """The board's corners, if the lattice is this board and no larger."""
    cells = grid_cells(*inner_corners)

    def preference(seen: BoardInImage) -> tuple[bool, float]:
        """A dark square at the top left, and then the most upright."""
        maps = LocalMaps.through(cells[seen.ids], seen.pixels)
        return _first_square_sign(grey, maps, cells[seen.ids]) < 0, maps.axes[:, 0, 0].mean()

    most_strays = min(min(inner_corners) // 2, min(inner_corners) - 2)
    rough = max(labellings(lattice, cells, QUARTER_TURNS, most_strays), key=preference, default=None)
    if rough is None:
        return None
    # This first refinement sharpens the edges' bend, which the last one reads from the neighbours.
    maps = LocalMaps.through(cells[rough.ids], rough.pixels)
    pixels, sound = refine_corners(grey, maps, _REFINING_RADIUS)
    seen = BoardInImage(rough.ids, np.where(sound[:, None], pixels, rough.pixels))
    if len(seen.ids) < len(cells):
        known, sign = Lattice(cells[seen.ids], seen.pixels), _first_square_sign(grey, maps, cells[seen.ids])
        if _fades_out(grey, known, sign, inner_corners):
            return None
        seen = _with_missing_corners(grey, seen, cells, sign)
    maps = LocalMaps.through(cells[seen.ids], seen.pixels)
    pixels, sound = refine_corners(grey, maps, _REFINING_RADIUS)
    # What covers a corner may be symmetric too, but it is not chequered.
    close_up = np.abs(corner_contrasts(grey, maps.moved_to(pixels), _parity(cells[seen.ids]), _CLOSE_UP_DISTANCE))
    sound &= close_up > _MIN_CLOSE_UP_CONTRAST * np.median(close_up)
    if sound.sum() < MIN_SHARE * len(cells):
        return None
    dark_square = _dark_square(cells, _first_square_sign(grey, maps, cells[seen.ids]))
    return BoardInImage(seen.ids, pixels, dark_square).only(sound)


def _dark_square(cells: Ints, first_sign: float) -> Ints:
    """The ids of its top left and bottom right corners. None at all for a board whose one inner square is light."""
    across, down = cells.max(axis=0) + 1
    top_left = np.flatnonzero((first_sign * _parity(cells) < 0) & (cells < (across - 1, down - 1)).all(axis=1))[:1]
    return np.concatenate([top_left, top_left + across + 1])


def _fades_out(grey: Floats, known: Lattice, sign: float, inner_corners: tuple[int, int]) -> bool:
    """Whether the chequers go on faintly where the board should end, as in a lit patch of a perforated panel."""
    rim = np.concatenate(rim_cells(inner_corners))
    light, dark = quadrant_values(grey, known.maps_at(rim), sign * _parity(rim), 0.25)
    is_chequered = light.min(axis=1) - dark.max(axis=1) > _MIN_RIM_GAP * np.abs(light - dark).mean(axis=1)
    return bool(np.mean(is_chequered) > _MAX_CHEQUERED_RIM)


def _with_missing_corners(grey: Floats, seen: BoardInImage, cells: Ints, sign: float) -> BoardInImage:
    """Now that the board's extent is known, a corner that looked doubtful need only have the right colours."""
    signs = sign * _parity(cells)
    usual = np.median(corner_contrasts(grey, LocalMaps.through(cells[seen.ids], seen.pixels), signs[seen.ids]))
    missing = np.setdiff1d(np.arange(len(cells)), seen.ids)
    guesses = LocalMaps.fit(cells[seen.ids], seen.pixels, cells[missing])
    pixels = np.full((len(cells), 2), np.nan)
    pixels[seen.ids] = seen.pixels
    for start in (snap_to_corners(grey, guesses, signs[missing], _CHECKING_RADIUS)[0], guesses.centres):
        found, sound = refine_corners(grey, guesses.moved_to(start), _REFINING_RADIUS)
        sound &= corner_contrasts(grey, guesses.moved_to(found), signs[missing]) > _MIN_RECOVERED_CONTRAST * usual
        pixels[missing[sound]] = found[sound]
    ids = np.flatnonzero(np.isfinite(pixels[:, 0]))
    return BoardInImage(ids, pixels[ids])


def _first_square_sign(grey: Floats, maps: LocalMaps, cells: Ints) -> float:
    """1 if the square between cells (0, 0) and (1, 1) is light, else -1."""
    return 1.0 if corner_contrasts(grey, maps, _parity(cells)).sum() > 0 else -1.0


def _parity(cells: Ints) -> Floats:
    return 1.0 - 2 * (cells.sum(axis=1) % 2)


def _grow_coarsely(levels: Sequence[Image], seed: Floats) -> Lattice | None:
    """On a level as coarse as the corner test's samples, which in the image alias the halos that sharpening leaves.

    This is only the second try, as that level loses the squares that are small or cut off.
    """
    side = np.linalg.norm(seed[1:3] - seed[0], axis=1).min()
    halvings = int(np.clip(np.log2(side / _GROWING_SIDE_PX), 0, len(levels) - 1))
    lattice = _grow(levels[halvings], seed / 2**halvings) if halvings else None
    return lattice and Lattice(lattice.cells, lattice.pixels * 2**halvings)


def _grow(grey: Image, seed: Floats) -> Lattice | None:
    maps = LocalMaps.through(SEED_CELLS, seed)
    sign = _first_square_sign(grey, maps, SEED_CELLS)
    seed, seed_contrast = snap_to_corners(grey, maps, sign * _parity(SEED_CELLS), _CHECKING_RADIUS)
    if not seed_contrast.all():
        return None

    def probe(cells: Ints, guesses: LocalMaps) -> tuple[Floats, Bools]:
        pixels, contrast = snap_to_corners(grey, guesses, sign * _parity(cells), _CHECKING_RADIUS)
        return pixels, contrast > _MIN_GROWING_CONTRAST * seed_contrast.mean()

    return whole_squares(grow_lattice(seed, probe))
