"""Why a board is never found: what the images show instead, and what to write for it."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.config.targets import (
    DICTIONARIES,
    AprilGridSpec,
    CharucoSpec,
    ChessboardSpec,
    CirclesSpec,
    TargetSpec,
    dictionary_family,
)
from rigcal.sensors.cameras.images import to_grey8
from rigcal.targets.in_images.chessboard import chequered_lattices, read_chessboard
from rigcal.targets.in_images.circles import CHANGES_OF_AXES, dotted_lattices, lattice_cells
from rigcal.targets.in_images.coded import aprilgrid_layouts, best_layout
from rigcal.targets.in_images.detect import SMALLEST_SIDE_PX, find_board_in_image
from rigcal.targets.in_images.lattice import labellings
from rigcal.targets.in_images.markers import Markers, decode_markers, decode_once
from rigcal.targets.in_images.sampling import brightness
from rigcal.targets.patterns import APRILGRID_BORDER_BITS, charuco_marker_squares, marker_squares

MAX_IMAGES = 8
MAX_IMAGES_TO_DECODE = 3
MIN_POINTS = 12
ONE_OF_EACH = "Show one at a time, or use boards with different counts or ids and list each in `target`."
_FAMILIES = list(dict.fromkeys(map(dictionary_family, DICTIONARIES)))


def diagnose_missing_board(images: Iterable[Image], spec: TargetSpec) -> str:
    """One or two sentences for the user. Only the first few images are read, so pass some from all over a recording."""
    chosen = [image for image in itertools.islice(images, MAX_IMAGES) if min(image.shape[:2]) >= SMALLEST_SIDE_PX]
    if shows_identical_boards(chosen[:MAX_IMAGES_TO_DECODE], spec):
        return f"The images show several identical boards. {ONE_OF_EACH}"
    if isinstance(spec, ChessboardSpec):
        steps = [_about_chequers, _about_markers, _about_circles]
    elif isinstance(spec, CirclesSpec):
        steps = [_about_circles, _about_markers, _about_chequers]
    else:
        steps = [_about_mirror, _about_markers, _about_chequers, _about_circles]
    return next(
        filter(None, (step(chosen, spec) for step in steps)),
        "The images show no board of any kind. Check that they are the right ones, and that the board is sharp, "
        "evenly lit, whole, and at least 6 pixels a square.",
    )


def shows_identical_boards(images: Sequence[Image], spec: TargetSpec) -> bool:
    """Whether most of the images show the board more than once."""
    return 2 * sum(_has_copy(image, spec) for image in images) > len(images)


def _has_copy(image: Image, spec: TargetSpec) -> bool:
    grey8 = to_grey8(image)
    if isinstance(spec, ChessboardSpec | CirclesSpec):
        seen = find_board_in_image(grey8, spec)
        if seen is None:
            return False
        hull = cv2.convexHull(np.rint(seen.pixels).astype(np.int32))
        return find_board_in_image(cv2.fillConvexPoly(grey8.copy(), hull, (float(grey8.mean()),)), spec) is not None
    layout = charuco_marker_squares(spec) if isinstance(spec, CharucoSpec) else marker_squares(spec)
    for border_bits in (1, APRILGRID_BORDER_BITS) if isinstance(spec, AprilGridSpec) else (1,):
        ids = decode_markers(grey8, spec.dictionary, border_bits).ids
        counts = np.unique(ids[np.isin(ids, list(layout))], return_counts=True)[1]
        if len(counts) and np.median(counts) > 1:
            return True
    return False


def _chessboard_counts(grey: Floats) -> Iterator[tuple[int, int]]:
    for lattice in chequered_lattices(grey):
        lines = [np.bincount(along - along.min()) for along in lattice.cells.T]
        longer, shorter = sorted((int(np.sum(line > line.max() / 2)) for line in lines), reverse=True)
        if longer * shorter >= MIN_POINTS and read_chessboard(grey, lattice, (longer, shorter)):
            yield longer, shorter


def _about_chequers(images: list[Image], spec: TargetSpec) -> str | None:
    votes = Counter(counts for image in images if (counts := next(_chessboard_counts(brightness(image)), None)))
    if not votes:
        return None
    across, down = max(votes, key=lambda counts: (votes[counts], counts))
    if not isinstance(spec, ChessboardSpec):
        return f"The images show a chessboard. Write type: chessboard and inner_corners: [{across}, {down}]."
    if spec.inner_corners[0] < spec.inner_corners[1]:
        across, down = down, across
    if (across, down) == spec.inner_corners:
        return "The board is there, but it could be part of another of the targets. Keep its margin in the picture."
    counted_squares = (across + 1, down + 1) == spec.inner_corners
    return (
        f"The images show a chessboard of {across} x {down} inner corners. Write inner_corners: [{across}, {down}]"
        + (": count the corners where four squares meet, not the squares." if counted_squares else ".")
    )


def _circle_layouts(grey: Floats) -> Iterator[tuple[tuple[int, int], bool]]:
    for lattice, _ in dotted_lattices(grey):
        for asymmetric, change in itertools.product((False, True), CHANGES_OF_AXES):
            rows = int(np.ptp((lattice.cells @ change)[:, 1])) + 1
            across, left_over = divmod(len(lattice.cells), rows)
            if left_over or across * rows < MIN_POINTS or min(across, rows) < 2:
                continue
            if next(labellings(lattice, lattice_cells((across, rows), asymmetric), [change], 0), None):
                yield (across, rows), asymmetric


def _about_circles(images: list[Image], spec: TargetSpec) -> str | None:
    votes = Counter(layout for image in images for layout in set(_circle_layouts(brightness(image))))
    if not votes:
        return None
    likely = [layout for layout in sorted(votes) if votes[layout] == max(votes.values())]
    if isinstance(spec, CirclesSpec) and (spec.circles, spec.asymmetric) in likely:
        return "The circles' counts fit, but not their spacing. Check 'spacing' along a row, and give 'row_spacing'."
    stated = spec.circles if isinstance(spec, CirclesSpec) else (4, 11)
    (across, rows), asymmetric = min(likely, key=lambda layout: np.abs(np.subtract(layout[0], stated)).sum())
    return (
        f"The images show a grid of circles. Write type: circles, circles: [{across}, {rows}] "
        f"and asymmetric: {str(asymmetric).lower()}."
    )


def _about_markers(images: list[Image], spec: TargetSpec) -> str | None:
    greys = [to_grey8(image) for image in images[:: -(-len(images) // MAX_IMAGES_TO_DECODE) or 1]]
    ways = [(name, 1, inverted) for name in _FAMILIES for inverted in (False, True)]
    ways += [(name, 2, False) for name in _FAMILIES if "APRILTAG" in name]
    readings = [(decode_once(grey, *way), way) for way in ways for grey in greys]
    if not readings:
        return None
    markers, (family, border_bits, _) = max(readings, key=lambda reading: len(set(reading[0].ids)))
    ids = np.unique(markers.ids)
    # Clutter passes for a marker or two of the small dictionaries.
    if len(ids) < 3:
        return None
    dictionary = next(
        name for name, count in DICTIONARIES.items() if dictionary_family(name) == family and count > ids[-1]
    )
    shown = f"The images show {len(ids)} markers of {dictionary}, with ids from {ids[0]} to {ids[-1]}."
    if isinstance(spec, ChessboardSpec | CirclesSpec):
        kind = "aprilgrid" if border_bits == 2 else "charuco, or type: holes"
        return f"{shown} Write type: {kind}."
    if dictionary_family(spec.dictionary) != family or DICTIONARIES[spec.dictionary] <= ids[-1]:
        return f"{shown} Write dictionary: {dictionary}."
    if isinstance(spec, CharucoSpec | AprilGridSpec):
        return f"{shown} {_counts_that_fit(markers, spec)}"
    return f"{shown} Check each marker's id, size and centre: x is right and y is up, from the board's centre."


def _counts_that_fit(markers: Markers, spec: CharucoSpec | AprilGridSpec) -> str:
    """The row length under which the markers are each other's neighbours."""
    key, stated = ("squares", spec.square_counts) if isinstance(spec, CharucoSpec) else ("tags", spec.tags)
    fits = {}
    for first_id, across in itertools.product({spec.first_id, int(markers.ids.min())}, range(2, 31)):
        count = max(int(markers.ids.max()) + 1 - first_id, 1)
        if isinstance(spec, CharucoSpec):
            counts = across, -(-2 * count // across)
            charuco = spec.model_copy(update={"squares": counts, "inner_corners": None, "first_id": first_id})
            layouts, pitch = [charuco_marker_squares(charuco, legacy) for legacy in (False, True)], spec.square_sides[0]
        else:
            counts = across, -(-count // across)
            grid = spec.model_copy(update={"tags": counts, "first_id": first_id})
            layouts, pitch = aprilgrid_layouts(marker_squares(grid)), spec.tag + spec.gap
        if min(counts) > 1:
            fits[counts, first_id] = len(best_layout(markers, layouts, pitch)[0].ids), first_id == spec.first_id
    best = max(fits, key=lambda fit: fits[fit], default=None)
    if best is None or not fits[best][0] or best == (stated, spec.first_id):
        return "Check the target's type and lengths, and that the board is sharp and large enough in the picture."
    (across, down), first_id = best
    return f"Write {key}: [{across}, {down}]" + (f" and first_id: {first_id}." if first_id != spec.first_id else ".")


def _about_mirror(images: list[Image], spec: TargetSpec) -> str | None:
    if any(find_board_in_image(np.ascontiguousarray(image[:, ::-1]), spec) for image in images):
        return "The images are mirrored. Switch off the camera's mirroring, or flip them back."
    return None
