"""Unlabelled markers that another tool found: a table of ``frame,u,v``, with an optional ``time``."""

from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.tables import read_table
from rigcal.sensors.source import Sample
from rigcal.targets.corner_tables import outside_image

# Every marker is tried against every marker of the other camera.
MAX_MARKERS = 50


def read_marker_table(path: Path, image_size: tuple[int, int]) -> tuple[list[Sample], list[Floats]]:
    """Each frame, in the file's order, and its (N, 2) pixels. A row with no pixel stands for an empty frame."""
    table = read_table(path, ("u", "v"))
    heading = next((name for name in ("frame", "view", "time") if name in table), None)
    if heading is None:
        raise InputError(f"{path}: there is no 'frame' column. Write the headings frame, u, v.")
    pixels = np.column_stack([table.numbers(name, blank=np.nan) for name in "uv"])
    outside = outside_image(pixels, image_size)
    if outside.any():
        raise InputError(
            f"{path}, line {table.lines[int(outside.argmax())]}: the marker lies outside the calibrated image of "
            f"{image_size[0]} x {image_size[1]}. Check that u and v are this camera's pixels."
        )
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(table.text(heading)):
        if not label:
            raise InputError(f"{path}, line {table.lines[row]}: '{heading}' is empty. Name the frame in each row.")
        rows.setdefault(label, []).append(row)
    times = table.seconds("time") if "time" in table else None
    samples = [
        Sample(label, host_time=None if times is None else float(times[frame_rows[0]]))
        for label, frame_rows in rows.items()
    ]
    frames = [
        np.unique(pixels[frame_rows][np.isfinite(pixels[frame_rows]).all(axis=1)], axis=0)
        for frame_rows in rows.values()
    ]
    for label, frame in zip(rows, frames, strict=True):
        if len(frame) > MAX_MARKERS:
            raise InputError(f"{path}: frame {label} has {len(frame)} markers. Keep its {MAX_MARKERS} brightest.")
    return samples, frames
