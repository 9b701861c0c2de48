"""Boards with coded markers. The markers say which corner is which; the corners are then measured on their own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Floats, Image
from rigcal.config.targets import AprilGridSpec, CharucoSpec, HolesSpec
from rigcal.targets.in_images.corners import corner_contrasts, refine_corners, snap_to_corners
from rigcal.targets.in_images.marker_edges import fit_markers
from rigcal.targets.in_images.markers import Markers, decode_markers, on_board
from rigcal.targets.in_images.sampling import LocalMaps
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import (
    APRILGRID_BORDER_BITS,
    board_xy,
    charuco_marker_squares,
    marker_dictionary,
    marker_squares,
)

MIN_CORNERS = 6
# In pitches.
_CHARUCO_RADIUS = 0.42
_MARKER_NEIGHBOURHOOD = 1.7
_FIRST_SPREAD = 0.6
_LATER_SPREAD = 1.1
_MIN_SECOND_EXTENT = 0.95
# As shares of the room about a corner.
_APRILGRID_WINDOW_SHARE = 0.8
_SNAPPING_SHARE = 1.3
_CONTRAST_DISTANCE_SHARE = 0.6
# Of the decoded markers, those that a layout must explain.
_MIN_SHARE_EXPLAINED = 0.6
# The faintest corner that counts, against this percentile of those beside the markers.
_FAINTEST_SHARE = 0.25
_CONTRAST_PERCENTILE = 75


@dataclass(frozen=True, eq=False)
class _Crossings:
    """A board's chessboard-like corners. Lengths are in ``pitch``, the metres from one cell to the next.

    The print is plain for ``clear`` around each, and symmetric for ``radius`` along the edges and ``band`` beside them.
    """

    pitch: float
    xy: Floats
    signs: Floats
    clear: float
    radius: float
    band: float


def find_charuco(grey: Floats, grey8: Image, spec: CharucoSpec) -> BoardInImage | None:
    layouts = [charuco_marker_squares(spec, legacy) for legacy in (False, True)]
    xy = board_xy(spec) / spec.square_sides
    margin = (1 - spec.marker / spec.square_sides[0]) / 2
    bit = spec.marker / spec.square_sides[0] / (marker_dictionary(spec.dictionary).markerSize + 2)
    for inverted in (False, True):
        decoded = decode_markers(grey8, spec.dictionary, inverted=inverted)
        markers, layout = best_layout(decoded, layouts, spec.square_sides[0])
        if len(markers.ids):
            # Markers sit in the light squares.
            to_marker = layout[spec.first_id].mean(axis=0) / spec.square_sides - (xy + 0.5)
            signs = (1 - 2 * (np.rint(to_marker.sum(axis=1)) % 2)) * (-1 if inverted else 1)
            crossings = _Crossings(spec.square_sides[0], xy, signs, margin, _CHARUCO_RADIUS, margin + bit / 3)
            if seen := _find_crossings(grey, crossings, markers, layout):
                return seen
    return None


def find_aprilgrid(grey: Floats, grey8: Image, spec: AprilGridSpec) -> BoardInImage | None:
    pitch = spec.tag + spec.gap
    kalibrs = marker_squares(spec)
    for border_bits, inverted in ((APRILGRID_BORDER_BITS, False), (1, False), (APRILGRID_BORDER_BITS, True)):
        decoded = decode_markers(grey8, spec.dictionary, border_bits, inverted)
        markers, layout = best_layout(decoded, aprilgrid_layouts(kalibrs), pitch)
        if not len(markers.ids):
            continue
        squares = np.array(list(layout.values())) / pitch
        signs = np.sign((squares - squares.mean(axis=1, keepdims=True)).prod(axis=2)).ravel() * (1 if inverted else -1)
        border = spec.tag * border_bits / (marker_dictionary(spec.dictionary).markerSize + 2 * border_bits)
        clear = min(border, spec.gap) / pitch
        radius, band = _APRILGRID_WINDOW_SHARE * spec.gap / pitch, _APRILGRID_WINDOW_SHARE * clear
        crossings = _Crossings(pitch, squares.reshape(-1, 2), signs, clear, radius, band)
        seen = _find_crossings(grey, crossings, markers, layout)
        if seen is None or len(seen.ids) < 2 * len(markers.ids):
            # Some prints lack the small squares between the tags.
            seen = fit_markers(grey, markers, layout, spec.dictionary, border_bits, inverted)
        if len(seen.ids) >= min(MIN_CORNERS, len(crossings.xy)):
            ids = KDTree(board_xy(spec) / pitch).query(crossings.xy[seen.ids])[1]
            return BoardInImage(np.sort(ids), seen.pixels[np.argsort(ids)])
    return None


def find_holes_board(grey: Floats, grey8: Image, spec: HolesSpec) -> BoardInImage | None:
    layout = marker_squares(spec)
    for inverted in (False, True):
        markers = on_board(decode_markers(grey8, spec.dictionary, inverted=inverted), layout)
        seen = fit_markers(grey, markers, layout, spec.dictionary, 1, inverted)
        # One marker of several would fix the board's pose too loosely to be of use.
        if len(seen.ids) >= 4 * min(len(layout), 2):
            return seen
    return None


def aprilgrid_layouts(kalibrs: Mapping[int, Floats]) -> list[Mapping[int, Floats]]:
    """Other generators count from the top, or turn each tag by half."""
    from_top = {tag: square - (0, 2 * square[:, 1].mean()) for tag, square in kalibrs.items()}
    orders: list[Mapping[int, Floats]] = [kalibrs, from_top]
    return orders + [{tag: np.roll(square, 2, axis=0) for tag, square in order.items()} for order in orders]


def best_layout(
    decoded: Markers, layouts: list[Mapping[int, Floats]], pitch: float
) -> tuple[Markers, Mapping[int, Floats]]:
    """The layout that explains the most markers; no markers unless that is a fair share of those with its ids."""
    markers, layout = max(
        ((on_board(decoded, one, _MARKER_NEIGHBOURHOOD * pitch), one) for one in layouts),
        key=lambda fit: len(fit[0].ids),
    )
    is_enough = len(markers.ids) > _MIN_SHARE_EXPLAINED * np.isin(np.unique(decoded.ids), list(layout)).sum()
    return markers.only(np.full(len(markers.ids), is_enough)), layout


def _find_crossings(
    grey: Floats, board: _Crossings, markers: Markers, layout: Mapping[int, Floats]
) -> BoardInImage | None:
    """Spread from the markers over the board, so that a corner whose own markers are unreadable is still found."""
    marker_xy = np.concatenate([layout[marker] for marker in markers.ids.tolist()]) / board.pitch
    pixels = np.full_like(board.xy, np.nan)
    found = np.zeros(len(pixels), bool)
    newest: Floats = marker_xy
    faintest = None
    while len(newest):
        spread = _FIRST_SPREAD if faintest is None else _LATER_SPREAD
        near = np.flatnonzero(~found & (KDTree(newest).query(board.xy)[0] < spread))
        if not len(near):
            break
        known = np.concatenate([marker_xy, board.xy[found]]), np.concatenate([*markers.corners, pixels[found]])
        pixels[near], contrasts = _measure(grey, board, LocalMaps.fit(*known, board.xy[near]), board.signs[near])
        if faintest is None:
            faintest = max(_FAINTEST_SHARE * float(np.percentile(contrasts, _CONTRAST_PERCENTILE)), 0.0)
        added = near[contrasts > faintest]
        found[added], newest = True, board.xy[added]
    ids = np.flatnonzero(found)
    if not _spans_a_plane(board.xy[ids], len(found)):
        return None
    pixels, sound = refine_corners(grey, LocalMaps.through(board.xy[ids], pixels[ids]), board.radius, board.band)
    return BoardInImage(ids[sound], pixels[sound]) if _spans_a_plane(board.xy[ids[sound]], len(found)) else None


def _measure(grey: Floats, board: _Crossings, guesses: LocalMaps, signs: Floats) -> tuple[Floats, Floats]:
    """The corner near each guess and its contrast, which is zero where there is none."""
    snapped, contrasts = snap_to_corners(grey, guesses, signs, min(_SNAPPING_SHARE * board.clear, board.radius))
    starts = guesses.moved_to(np.where(contrasts[:, None] > 0, snapped, guesses.centres))
    pixels, sound = refine_corners(grey, starts, board.radius, board.band)
    distance = _CONTRAST_DISTANCE_SHARE * board.clear
    return pixels, sound * corner_contrasts(grey, guesses.moved_to(pixels), signs, distance)


def _spans_a_plane(xy: Floats, on_the_board: int) -> bool:
    return len(xy) >= min(MIN_CORNERS, on_the_board) and np.linalg.svd(xy - xy.mean(axis=0))[1][1] > _MIN_SECOND_EXTENT
