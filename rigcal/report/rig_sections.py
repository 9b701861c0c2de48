"""The sections of a report that tell of the whole rig. They show the figures of ``rig_figures``."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from rigcal.registration.rig.terms.registry import TERM_KINDS
from rigcal.report.dot_plots import dot_plots
from rigcal.report.page import Picture, Section, Table

_ERRORS = {kind.figure.key: kind.figure.heading for kind in TERM_KINDS if kind.figure}
_ERRORS_EXPLAINED = (
    "The cameras place the board. Corners: RMS distance in the image. Plane: how far the LiDAR's points lie behind the "
    "board. Edges: RMS distance of the scan lines' ends from its outline, less the worst tenth. Pattern: how far the "
    "print that the LiDAR's intensities show lies from the cameras'."
)
_TARGETS_EXPLAINED = (
    "Joint is the bundle adjustment on one target's views. Hull fits the outline to each scan's convex hull and a "
    "least-squares circle to each hole, and solves PnP on those points. The gap is to the result of all targets. The "
    "errors are over the views of all targets, each under a fit that did not see it."
)
_LIDAR_HEADINGS = {
    "views": "views",
    "views_with_pattern": "with the pattern",
    "range_offset_mm": "range offset (mm)",
    "range_offset_sigma_mm": "its sigma (mm)",
    "beam_margin_mm": "beam-width bias (mm)",
    "dark_bias_mm": "ink reads long by (mm)",
    "edge_lag_mm": "edges' lag (mm)",
    "noise_of_a_view_mm": "a view's noise in depth (mm)",
    "noise_of_a_view_deg": "in tilt (deg)",
}


def accuracy_section(figures: Mapping[str, Any]) -> Section:
    rows = [
        [f"{method} (chosen)" if method == figures["method"] else method, *(errors[key] for key in _ERRORS)]
        for method, errors in figures["left_out"].items()
    ]
    blocks: list[str | Table] = [Table(["method", *_ERRORS.values()], rows)]
    if figures["loops"]:
        rows = [
            [" -> ".join([one["lidar"], *one["cameras"]]), one["gap_deg"], one["gap_mm"]] for one in figures["loops"]
        ]
        caption = "Each camera against the LiDAR by itself (pnp), compared with the cameras' own stereo result."
        blocks.append(Table(["loop", "gap (deg)", "gap (mm)"], rows, caption))
    return Section("Error on left-out views", blocks)


def sensor_sections(figures: Mapping[str, Any]) -> Iterator[Section]:
    if figures["targets"]:
        yield _targets_section(figures["targets"])
    if figures["lidars"]:
        lidars = [[name, *(entry[key] for key in _LIDAR_HEADINGS)] for name, entry in figures["lidars"].items()]
        boards = [[name, entry["size"], entry["outline_off_centre_mm"]] for name, entry in figures["boards"].items()]
        blocks = [
            Table(["LiDAR", *_LIDAR_HEADINGS.values()], lidars),
            Table(["board", "outer size (m)", "outline's centre from the pattern's (mm)"], boards),
        ]
        if figures["holes"]:
            holes = [[one["view"], one["lidar"], one["diameters_mm"]] for one in figures["holes"]]
            blocks.append(
                Table(["view", "LiDAR", "holes' diameters (mm)"], holes, "A beam's width makes a hole look smaller.")
            )
        yield Section("LiDARs and boards", blocks)
    for pair in figures["stereo"]:
        matrices = [[name, _matrix(value)] for name, value in pair.items() if isinstance(value, np.ndarray)]
        caption = f"R and t (m) take points from {pair['first']} to {pair['second']}. R1 to P2 rectify the pair."
        blocks_of_pair: list[str | Table] = [
            f"The baseline is {pair['baseline_mm']:.1f} mm.",
            Table(["matrix", "rows"], matrices, caption),
        ]
        yield Section(f"Stereo: {pair['first']} and {pair['second']}", blocks_of_pair, folded=True)


def _targets_section(results: Sequence[Mapping[str, Any]]) -> Section:
    errors = {key: heading for key, heading in _ERRORS.items() if key != "corners_px"}
    headings = ["target", "method", "views", "x, y, z (m)", "roll, pitch, yaw (deg)", "gap (deg)", "gap (mm)"]
    tables = []
    for (camera, lidar), of_pair in groupby(results, lambda one: (one["camera"], one["lidar"])):
        rows = [
            [
                *(one["target"], one["method"], one["views"]),
                ", ".join(f"{value:.3f}" for value in one["translation"]),
                ", ".join(f"{value:.2f}" for value in one["rpy_deg"]),
                *(one["gap_deg"], one["gap_mm"]),
                *(one["left_out"][key] for key in errors),
            ]
            for one in of_pair
        ]
        tables.append(Table([*headings, *errors.values()], rows, f"The pose of {camera} in {lidar}."))
    return Section("Each target by itself", [_TARGETS_EXPLAINED, *tables])


def views_section(views: Sequence[Mapping[str, Any]], introduction: str) -> Section:
    rows = [[view["view"], view["sensor"], *(view[key] for key in _ERRORS)] for view in views]
    return Section(
        "Views",
        [
            f"{introduction} {_ERRORS_EXPLAINED}",
            _errors_plot(views),
            Table(["view", "sensor", *_ERRORS.values()], rows),
        ],
    )


def gaps_section(gaps: Sequence[Mapping[str, Any]]) -> Section:
    table = Table(
        ["sensor", "against", "rotation (deg)", "translation (mm)", "sigmas"],
        [[g["b"], g["a"], g["deg"], g["mm"], g["sigmas"]] for g in gaps],
    )
    return Section("Gaps", ["These views were solved by themselves. The calibration differs from that by:", table])


def dropped_section(dropped: Sequence[Mapping[str, str]]) -> Section:
    table = Table(["view", "sensor", "reason"], [[one["view"], one["sensor"], one["reason"]] for one in dropped])
    return Section(f"Dropped ({len(dropped)})", [table if dropped else "Nothing was dropped."], folded=True)


def _matrix(values: Any) -> str:
    return "; ".join(" ".join(f"{value:.6g}" for value in row) for row in np.atleast_2d(values))


def _errors_plot(views: Sequence[Mapping[str, Any]]) -> Picture:
    rows: dict[str, dict[str, dict[str, float]]] = {}
    for key, heading in _ERRORS.items():
        for view in (view for view in views if view[key] is not None):
            rows.setdefault(heading, {}).setdefault(view["sensor"], {})[view["view"]] = view[key]
    return dot_plots(list(dict.fromkeys(view["view"] for view in views)), rows, "The error in each view.")
