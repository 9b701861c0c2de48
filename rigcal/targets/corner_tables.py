"""Corners that another tool found: a table of ``view,corner,u,v``, or mrgingham's .vnl."""

from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.config.targets import ChessboardSpec, CirclesSpec, TargetSpec
from rigcal.errors import InputError, warn
from rigcal.files.tables import TextTable, read_table
from rigcal.targets.in_images.sampling import monomials
from rigcal.targets.observations import BoardInImage
from rigcal.targets.patterns import board_xy, grid_cells, relabelling

_SUFFIXES = (".csv", ".tsv", ".txt", ".vnl")
MIN_CORNERS = 4
# Noise may carry a corner at the image's border a little past it.
_BORDER_TOLERANCE_PX = 3
_MAX_SHARE_OUTSIDE = 0.01
_VIEWS_TO_TEST_ROWS = 9
# What a quadratic map of the grid leaves of the corners' spread; and how much smoother another row length must be.
_MAX_ROUGHNESS = 0.15
_MIN_SMOOTHING = 4


def is_corner_table(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.is_dir()


def read_corner_table(path: Path, spec: TargetSpec, image_size: tuple[int, int] | None) -> dict[str, BoardInImage]:
    """Each view's corners by its label, in the file's order. Views in which nothing was found are left out."""
    xy = board_xy(spec)
    is_vnl = path.suffix.lower() == ".vnl"
    table = read_table(path, ("filename", "x", "y") if is_vnl else ("view", "corner", "u", "v"))
    if image_size is None:
        raise InputError(f"{path}: a corner table does not hold the image's size. Add image_size: [width, height].")
    rows = _rows_by_view(table, "filename" if is_vnl else "view")
    pixels = np.column_stack([table.numbers(heading, blank=np.nan) for heading in ("xy" if is_vnl else "uv")])
    if is_vnl:
        ids = _ids_by_position(table, rows, pixels, len(xy))
        for heading in {"level", "weight"} & set(table.headings):
            pixels[table.numbers(heading, blank=-1) < 0] = np.nan
    else:
        ids = _ids_as_given(table, len(xy))
    usable = _inside_image(table, pixels, image_size)
    views = {label: _view(table, label, view_rows[usable[view_rows]], ids, pixels) for label, view_rows in rows.items()}
    if sparse := [label for label, seen in views.items() if 0 < len(seen.ids) < MIN_CORNERS]:
        warn(f"{path}: skipped {len(sparse)} views with under {MIN_CORNERS} corners: {', '.join(sparse[:5])}.")
    views = {label: seen for label, seen in views.items() if len(seen.ids) >= MIN_CORNERS}
    if not views:
        raise InputError(f"{path}: no view has {MIN_CORNERS} corners or more. Check that this is the right file.")
    if isinstance(spec, ChessboardSpec):
        _require_row_length(path, views, spec)
    return _seen_from_front(path, views, xy) if isinstance(spec, ChessboardSpec | CirclesSpec) else views


def _rows_by_view(table: TextTable, heading: str) -> dict[str, Ints]:
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(table.text(heading)):
        if not label:
            raise InputError(f"{table.path}, line {table.lines[row]}: '{heading}' is empty. Name the view in each row.")
        rows.setdefault(label, []).append(row)
    return {label: np.array(view_rows) for label, view_rows in rows.items()}


def _ids_by_position(table: TextTable, rows: dict[str, Ints], pixels: Floats, count: int) -> Ints:
    ids = np.zeros(len(table), int)
    for label, view_rows in rows.items():
        if len(view_rows) != count and np.isfinite(pixels[view_rows]).any():
            raise InputError(
                f"{table.path}: {label} has {len(view_rows)} corners, and the target has {count}. "
                "Set inner_corners to mrgingham's --gridn both ways, or check that the file is not cut off."
            )
        ids[view_rows] = np.arange(len(view_rows))
    return ids


def _ids_as_given(table: TextTable, count: int) -> Ints:
    ids = table.numbers("corner")
    wrong = np.flatnonzero((ids != np.rint(ids)) | (ids < 0) | (ids >= count))
    if len(wrong):
        from_one = (ids.min(), ids.max()) == (1, count)
        raise InputError(
            f"{table.path}, line {table.lines[wrong[0]]}: there is no corner {ids[wrong[0]]:g}; the target's run from "
            f"0 to {count - 1}. {'Count them from 0, not 1.' if from_one else 'Check the counts of the target.'}"
        )
    return ids.astype(int)


def outside_image(pixels: Floats, image_size: tuple[int, int]) -> Bools:
    beyond = (pixels < -_BORDER_TOLERANCE_PX) | (pixels > np.add(image_size, _BORDER_TOLERANCE_PX))
    return beyond[:, 0] | beyond[:, 1]


def _inside_image(table: TextTable, pixels: Floats, image_size: tuple[int, int]) -> Bools:
    given = np.isfinite(pixels.sum(axis=1))
    outside = given & outside_image(pixels, image_size)
    if outside.any():
        first = int(outside.argmax())
        problem = (
            f"{table.path}: {outside.sum()} corners lie outside image_size {image_size[0]} x {image_size[1]}, "
            f"the first at ({pixels[first, 0]:g}, {pixels[first, 1]:g}) on line {table.lines[first]}."
        )
        if outside.sum() > _MAX_SHARE_OUTSIDE * given.sum():
            raise InputError(f"{problem} Check image_size, which is [width, height].")
        warn(f"{problem} Skipped.")
    return given & ~outside


def _view(table: TextTable, label: str, rows: Ints, ids: Ints, pixels: Floats) -> BoardInImage:
    corner_ids, first, slot = np.unique(ids[rows], return_index=True, return_inverse=True)
    clashes = rows[(pixels[rows] != pixels[rows[first]][slot]).any(axis=1)]
    if len(clashes):
        raise InputError(
            f"{table.path}, line {table.lines[clashes[0]]}: view {label} has corner {ids[clashes[0]]} twice. "
            "Give each view its own label, and each camera its own table."
        )
    return BoardInImage(corner_ids, pixels[rows[first]])


def _require_row_length(path: Path, views: dict[str, BoardInImage], spec: ChessboardSpec) -> None:
    """Counts that are swapped, or are those of the squares, still leave every id in range."""
    fullest = sorted(views.values(), key=lambda seen: -len(seen.ids))[:_VIEWS_TO_TEST_ROWS]
    count = 1 + max(int(seen.ids.max()) for seen in views.values())

    def roughness(across: int) -> float:
        shares = []
        for seen in fullest:
            design = monomials(grid_cells(across, count)[seen.ids].astype(float))[:, :6]
            left_over = seen.pixels - design @ np.linalg.lstsq(design, seen.pixels)[0]
            shares.append(left_over.std() / (seen.pixels.std(axis=0).mean() + 1e-9))
        return float(np.median(shares))

    if (stated := roughness(spec.inner_corners[0])) < _MAX_ROUGHNESS:
        return
    across = min(range(2, max(spec.inner_corners) + 3), key=roughness)
    if roughness(across) < stated / _MIN_SMOOTHING:
        raise InputError(
            f"{path}: the corners run in rows of {across}, not {spec.inner_corners[0]}. "
            f"Write inner_corners: [{across}, {-(-count // across)}]."
        )


def _seen_from_front(path: Path, views: dict[str, BoardInImage], xy: Floats) -> dict[str, BoardInImage]:
    """Some tools count the rows from the bottom, which would put the camera behind the board."""

    def is_mirrored(seen: BoardInImage) -> bool:
        board = xy[seen.ids] - xy[seen.ids].mean(axis=0)
        axes, _, rank, _ = np.linalg.lstsq(board, seen.pixels - seen.pixels.mean(axis=0), rcond=1e-6)
        return bool(rank == 2 and np.linalg.det(axes) < 0)

    mirrored = [label for label, seen in views.items() if is_mirrored(seen)]
    upside_down = relabelling(xy, xy * (1, -1))
    if not mirrored or upside_down is None:
        return views
    warn(f"{path}: {len(mirrored)} views count their corners as seen from behind the board. Their rows were reversed.")
    return views | {label: BoardInImage(upside_down[views[label].ids], views[label].pixels) for label in mirrored}
