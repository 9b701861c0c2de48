"""Grids of circles: round blobs, the lattice that they form, and each circle's true centre."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints
from rigcal.config.targets import CirclesSpec
from rigcal.targets.in_images.lattice import MIN_SHARE, Lattice, bases, grow_lattice, labellings
from rigcal.targets.in_images.sampling import LocalMaps, directions, edge_arm_px, edge_offsets, enclosed, within
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import board_xy, grid_cells

_SEEDS_A_THRESHOLD = 6
# A lattice grows along whichever axes are shortest in the image.
CHANGES_OF_AXES = bases(3)
_RAYS = directions(48)
_MIN_SMOOTHING_PX = 0.7
_SIDE_PER_SMOOTHING_PX = 2000
_WINDOWS_ACROSS_IMAGE = (8, 24)
_MIN_WINDOW_PX = 9
# The threshold's margin, as shares of the contrast nearby and in the whole image.
_LOCAL_MARGIN = 0.3
_GLOBAL_MARGIN = 0.02
_MIN_CONTOUR_PX = 8
_MIN_AREA_PX = 5
_MIN_ELLIPTICITY = 0.97
# The ratio of an ellipse's axes, plus its inverse.
_MAX_ELONGATION = 6
# In steps of the lattice.
_PROBE_GATE = 0.3
_MAX_CLOSING_GAP = 0.2
_NEIGHBOURS = 9
_MAX_AREA_RATIO = 1.7
_MAX_CELL_IN_AREAS = 100
_RIM_SEARCH_SHARE = 0.8
_MIN_RIM_SEARCH = 0.05
# A rim may stray from a circle by a share of its radius, plus some pixels.
_ROUNDNESS_SHARE = 0.04
_ROUNDNESS_PX = 0.3


def dotted_lattices(grey: Floats) -> Iterator[tuple[Lattice, float]]:
    """Each lattice of dark or of light dots, and the share of the board that they cover."""
    smooth = cv2.GaussianBlur(grey, (0, 0), max(_MIN_SMOOTHING_PX, max(grey.shape) / _SIDE_PER_SMOOTHING_PX))
    for share_of_side in _WINDOWS_ACROSS_IMAGE:
        window = max(max(grey.shape) // share_of_side, _MIN_WINDOW_PX) | 1
        relief = smooth - cv2.blur(smooth, (window, window))
        # A margin that follows the local contrast keeps the noise of plain areas out.
        margin = _LOCAL_MARGIN * cv2.blur(np.abs(relief), (window, window)) + _GLOBAL_MARGIN * relief[::4, ::4].std()
        for mask in (relief < -margin, relief > margin):
            yield from _lattices(*_round_blobs(mask))


def read_circles(grey: Floats, lattice: Lattice, cover: float, spec: CirclesSpec) -> BoardInImage | None:
    """The board's circles, if the lattice is this board and no larger."""
    xy = board_xy(spec) / spec.nearest_neighbour
    radius = np.sqrt(cover * spec.spacing * spec.row_step / np.pi) / spec.nearest_neighbour
    readings = labellings(lattice, lattice_cells(spec.circles, spec.asymmetric), CHANGES_OF_AXES, most_strays=1)
    options = [(seen.ids, LocalMaps.through(xy[seen.ids], seen.pixels)) for seen in readings]
    for ids, maps in sorted(options, key=lambda option: (-len(option[0]), -option[1].axes[:, 0, 0].mean())):
        pixels, sound = _centres(grey, maps, radius)
        pixels, sound = _centres(
            grey, LocalMaps.through(xy[ids], np.where(sound[:, None], pixels, maps.centres)), radius
        )
        if sound.sum() >= MIN_SHARE * len(xy):
            return BoardInImage(ids[sound], pixels[sound])
    return None


def lattice_cells(circles: tuple[int, int], asymmetric: bool) -> Ints:
    """The circles in whole steps along a row and towards the next row's first circle."""
    column, row = grid_cells(*circles).T
    return np.column_stack([column - asymmetric * (row // 2), row])


def _round_blobs(mask: Bools) -> tuple[Floats, Floats]:
    """The centres and areas of the regions that are ellipses."""
    blobs = []
    solid = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_OPEN, np.ones((2, 2), np.uint8))
    for contour in cv2.findContours(solid, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
        # Holes run the other way round.
        if len(contour) < _MIN_CONTOUR_PX or cv2.contourArea(contour, oriented=True) > -_MIN_AREA_PX:
            continue
        moments = cv2.moments(contour)
        area, spread = moments["m00"], moments["mu20"] * moments["mu02"] - moments["mu11"] ** 2
        # No shape has more area for its second moments than an ellipse. A square reaches 0.955 of it.
        is_ellipse = area**2 > _MIN_ELLIPTICITY * 4 * np.pi * np.sqrt(spread)
        if is_ellipse and moments["mu20"] + moments["mu02"] < _MAX_ELONGATION * np.sqrt(spread):
            # The opening moves a region by one pixel, and its contour runs half a pixel inside it.
            blobs.append((moments["m10"] / area - 1, moments["m01"] / area - 1, area + len(contour) / 2 + 1))
    table = np.reshape(blobs, (-1, 3))
    return table[:, :2], table[:, 2]


def _lattices(pixels: Floats, areas: Floats) -> Iterator[tuple[Lattice, float]]:
    if len(pixels) < 4:
        return
    tree = KDTree(pixels)
    seeds = _seeds(tree, areas)
    for _ in range(_SEEDS_A_THRESHOLD):
        if not len(seeds):
            return
        seed, seeds = seeds[0], seeds[1:]
        cover = areas[seed].mean() / np.linalg.det(pixels[seed[1:3]] - pixels[seed[0]])

        def probe(_: Ints, guesses: LocalMaps, cover: float = cover) -> tuple[Floats, Bools]:
            nearest = tree.query(guesses.centres)[1]
            expected = cover * guesses.unit_areas
            is_near = np.abs(guesses.offsets(pixels[nearest])).max(axis=1) < _PROBE_GATE
            return pixels[nearest], is_near & (areas[nearest] > expected / 2) & (areas[nearest] < expected * 2)

        lattice = grow_lattice(pixels[seed], probe)
        seeds = seeds[~enclosed(pixels[seeds].mean(axis=1), lattice.pixels)]
        yield lattice, cover


def _seeds(tree: KDTree, areas: Floats) -> Ints:
    """(N, 4) blobs of like size that form a parallelogram with the shortest sides, the largest blobs first."""
    pixels, everyone = tree.data, np.arange(len(areas))
    distances, near = (found[:, 1:] for found in tree.query(pixels, min(_NEIGHBOURS, len(pixels))))
    steps = (pixels[near] - pixels[:, None]) / np.maximum(distances, 1e-9)[..., None]
    turns_right = steps[:, :1, 0] * steps[..., 1] - steps[:, :1, 1] * steps[..., 0] > 0.5
    first, second = near[:, 0], near[everyone, turns_right.argmax(axis=1)]
    gaps, fourth = tree.query(pixels[first] + pixels[second] - pixels)
    seeds = np.column_stack([everyone, first, second, fourth])
    alike = areas[seeds].max(axis=1) < _MAX_AREA_RATIO * areas[seeds].min(axis=1)
    seeds = seeds[
        turns_right.any(axis=1)
        & alike
        & (gaps < _MAX_CLOSING_GAP * distances[:, 0])
        & (distances[:, 0] ** 2 < _MAX_CELL_IN_AREAS * areas)
    ]
    return seeds[np.argsort(-areas[seeds[:, 0]], kind="stable")]


def _centres(grey: Floats, rough: LocalMaps, radius: float) -> tuple[Floats, Bools]:
    """Fit each circle in the board's plane: the centre of its ellipse in the image is not the image of its centre."""
    outwards = _RAYS @ rough.axes
    pixels_per_unit = np.linalg.norm(outwards, axis=2)
    room = max(min(_RIM_SEARCH_SHARE * radius, 0.5 - radius), _MIN_RIM_SEARCH)
    radii = np.full(pixels_per_unit.shape, radius)
    for search in (3, 1, 1, 1):
        arms = np.minimum(room, search * edge_arm_px(grey) / pixels_per_unit)
        rims = rough.pixels(radii[..., None] * _RAYS)
        radii = radii + arms * edge_offsets(grey, rims, outwards * arms[..., None])[0]
    centre_offsets = 2 * radii @ _RAYS / len(_RAYS)
    # Bleeding light narrows a tilted circle more across than along, so some flattening is allowed.
    scatter = (radii - centre_offsets @ _RAYS.T).std(axis=1)
    is_round = scatter < _ROUNDNESS_SHARE * radius + _ROUNDNESS_PX / pixels_per_unit.min(axis=1)
    return rough.pixels(centre_offsets[:, None])[:, 0], is_round & within(grey, rims, 1).all(axis=1)
