"""Growing a lattice of points outwards from one cell, and telling whether it is a given board."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.targets.in_images.sampling import LocalMaps
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import grid_cells

# Of the points of a board without codes, this share must be measured.
MIN_SHARE = 0.75
SEED_CELLS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
_AROUND = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
_LEAPS = np.array([(2, 0), (-2, 0), (0, 2), (0, -2), (1, 1), (1, -1), (-1, 1), (-1, -1)])
MAX_POINTS = 50_000

# Given cells and where they should be: where each is, and whether it is there.
Probe = Callable[[Ints, LocalMaps], tuple[Floats, Bools]]
_MIN_SHARE_LABELLED = 0.65


@dataclass(frozen=True, eq=False)
class Lattice:
    """``pixels[i]`` is the point in column and row ``cells[i]``. The axes turn as the image's do: never mirrored."""

    cells: Ints
    pixels: Floats

    def maps_at(self, cells: Ints) -> LocalMaps:
        return LocalMaps.fit(self.cells, self.pixels, cells)


def grow_lattice(seed: Floats, probe: Probe) -> Lattice:
    """Add the neighbours of the known points, ring by ring, until none is found. ``seed`` is at SEED_CELLS."""
    lattice = Lattice(SEED_CELLS, seed)
    known = set(map(tuple, SEED_CELLS.tolist()))
    support: Counter[tuple[int, int]] = Counter()
    leapt_to: set[tuple[int, int]] = set()

    def unknown(cells: Ints) -> list[tuple[int, int]]:
        return [(x, y) for x, y in cells.reshape(-1, 2).tolist() if (x, y) not in known]

    def add(wanted: list[tuple[int, int]], fewest: int) -> Ints:
        nonlocal lattice
        cells = np.array(wanted, int).reshape(-1, 2)
        if not wanted:
            return cells
        guesses = lattice.maps_at(cells)
        pixels, found = probe(cells, guesses)
        found &= guesses.unit_areas > 4
        found &= found.sum() >= fewest
        known.update(map(tuple, cells[found].tolist()))
        lattice = Lattice(
            np.concatenate([lattice.cells, cells[found]]), np.concatenate([lattice.pixels, pixels[found]])
        )
        return cells[found]

    added = SEED_CELLS
    while len(added) and len(known) < MAX_POINTS:
        # A cell that failed is tried again whenever it gains a neighbour, since its guess is then better.
        touched = unknown(added[:, None] + _AROUND)
        support.update(touched)
        added = add([cell for cell in dict.fromkeys(touched) if support[cell] >= 2], fewest=1)
        if not len(added):
            # The edge of a shadow, or a pole, spoils a whole line of points. The board may go on behind it.
            beyond = {cell for cell in unknown(lattice.cells[:, None] + _LEAPS) if support[cell] < 2} - leapt_to
            leapt_to |= beyond
            added = add(sorted(beyond), fewest=2)
    return lattice


def whole_squares(lattice: Lattice) -> Lattice:
    """Clutter beside a board passes for a point now and then, but seldom for a whole square of them."""
    cells = tuple((lattice.cells - lattice.cells.min(axis=0) + 1).T)
    seen = np.zeros(np.ptp(lattice.cells, axis=0) + 3, bool)
    seen[cells] = True
    whole = np.pad(seen[1:, 1:] & seen[1:, :-1] & seen[:-1, 1:] & seen[:-1, :-1], 1)
    kept = (whole[1:, 1:] | whole[1:, :-1] | whole[:-1, 1:] | whole[:-1, :-1])[cells]
    return Lattice(lattice.cells[kept], lattice.pixels[kept])


def bases(largest: int) -> list[Ints]:
    """The changes of a lattice's axes, with entries up to ``largest``, that do not mirror it."""
    entries = itertools.product(range(-largest, largest + 1), repeat=4)
    return [np.array([[a, b], [c, d]]) for a, b, c, d in entries if a * d - b * c == 1]


QUARTER_TURNS = [basis for basis in bases(1) if np.count_nonzero(basis) == 2]


def labellings(lattice: Lattice, board_cells: Ints, changes: list[Ints], most_strays: int) -> Iterator[BoardInImage]:
    """Each way in which the lattice is the board, but for a few stray points.

    Some of the board's points may be hidden, so long as its place in the lattice is beyond doubt.
    """
    fewest = max(_MIN_SHARE_LABELLED * len(board_cells), len(lattice.cells) - most_strays)
    if min(len(lattice.cells), len(board_cells)) < fewest:
        return
    board_cells = board_cells - board_cells.min(axis=0)
    ids = np.full(board_cells.max(axis=0) + 1, -1)
    ids[tuple(board_cells.T)] = np.arange(len(board_cells))
    for change in changes:
        cells = lattice.cells @ change
        cells = cells - cells.min(axis=0) + 1
        seen = np.zeros(np.maximum(cells.max(axis=0), ids.shape) + 2, np.float32)
        seen[tuple(cells.T)] = 1
        overlaps = np.rint(cv2.matchTemplate(seen, (ids >= 0).astype(np.float32), cv2.TM_CCORR))
        runner_up, best = np.sort(overlaps, axis=None)[-2:]
        if best >= fewest and best - runner_up >= 2:
            cells = cells - np.unravel_index(overlaps.argmax(), overlaps.shape)
            on_board = ((cells >= 0) & (cells < ids.shape)).all(axis=1)
            labels = np.where(on_board, ids[tuple((cells * on_board[:, None]).T)], -1)
            order = np.argsort(labels)[np.count_nonzero(labels < 0) :]
            yield BoardInImage(labels[order], lattice.pixels[order])


def rim_cells(counts: tuple[int, int]) -> list[Ints]:
    """The cells just beyond each of a grid's four sides."""
    cells = grid_cells(counts[0] + 2, counts[1] + 2).reshape(counts[1] + 2, -1, 2) - 1
    return [cells[0, 1:-1], cells[-1, 1:-1], cells[1:-1, 0], cells[1:-1, -1]]
