"""A solved rig's figures, as report.json holds them and the report's tables show them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.models.optics.stereo import essential_matrix, fundamental_matrix, rectify
from rigcal.registration.rig.left_out import ViewError, summarise
from rigcal.registration.rig.model import CENTRE, SIZE
from rigcal.registration.rig.result import SolvedRig
from rigcal.registration.rig.target_comparison import TargetResult, compare_targets
from rigcal.registration.rig.terms.registry import TERM_KINDS
from rigcal.registration.rig.terms.scan_error import ScanErrorTerm
from rigcal.targets.in_scans.holes import measured_holes
from rigcal.targets.observations import BoardInScan


def error_figures(errors: Iterable[ViewError]) -> dict[str, Any]:
    summary = summarise(errors)
    return {
        kind.figure.key: kind.figure.factor * summary[kind.kind] if kind.kind in summary else None
        for kind in TERM_KINDS
        if kind.figure
    }


def view_figures(errors: Sequence[ViewError], order: Iterable[str]) -> list[dict[str, Any]]:
    """A view's plane keeps its sign: positive where the points lie behind the board."""
    places = {name: place for place, name in enumerate(order)}
    by_sighting = defaultdict(list)
    for error in sorted(errors, key=lambda error: places[error.view]):
        by_sighting[error.view, error.sensor].append(error)
    rows = []
    for (view, sensor), sighting_errors in by_sighting.items():
        depth = next((error.residuals[0] for error in sighting_errors if error.kind == "plane"), None)
        rows.append({"view": view, "sensor": sensor} | error_figures(sighting_errors) | {"plane_mm": _mm(depth)})
    return rows


def rig_figures(rig: SolvedRig) -> dict[str, Any]:
    model = rig.model
    return {
        "method": rig.method,
        "left_out": {method: error_figures(errors) for method, errors in rig.left_out.items()},
        "loops": [
            {
                "lidar": loop.lidar,
                "cameras": loop.cameras,
                "gap_deg": np.degrees(loop.angle),
                "gap_mm": _mm(loop.distance),
            }
            for loop in rig.loops
        ],
        "lidars": {name: _lidar_figures(rig, name) for name in model.lidars},
        "boards": {
            name: {"size": outline[SIZE], "outline_off_centre_mm": 1e3 * outline[CENTRE]}
            for (kind, name), outline in model.vectors.items()
            if kind == "outline"
        },
        "targets": [_target_figures(rig, result) for result in compare_targets(rig.joint)],
        "holes": [
            {"view": view.name, "lidar": lidar, **_hole_figures(scan.found)}
            for view in rig.views
            for lidar, scan in view.scans.items()
            if len(model.boards[view.board].holes)
        ],
        "stereo": [_stereo_figures(rig, a, b) for a, b in rig.strongest_links() if {a, b} <= model.cameras.keys()],
        "views": view_figures(rig.left_out[rig.method], (view.name for view in rig.views)),
    }


def _target_figures(rig: SolvedRig, result: TargetResult) -> dict[str, Any]:
    pose = result.camera_from_lidar.inverse()
    angle, distance = pose.difference(rig.model.transform(result.lidar, result.camera))
    return {
        "target": result.target,
        "method": result.method,
        "camera": result.camera,
        "lidar": result.lidar,
        "views": result.views,
        "translation": pose.translation,
        "rpy_deg": np.degrees(pose.rpy),
        "gap_deg": np.degrees(angle),
        "gap_mm": _mm(distance),
        "left_out": error_figures(error for error in result.left_out if error.sensor == result.lidar),
    }


def _lidar_figures(rig: SolvedRig, name: str) -> dict[str, Any]:
    width, noise = rig.model.vectors["beam_width", name], ScanErrorTerm.noise(rig.model, name)
    ranges = [
        np.linalg.norm(view.scans[name].found.lidar_from_outline.translation)
        for view in rig.views
        if name in view.scans
    ]
    fitted_sigma = np.sqrt(rig.joint.solution.covariance([("range_offset", name)])[0, 0])
    held_sigma = rig.model.considered.get(("range_offset", name), np.zeros(1))[0]
    scans = [view.scans[name] for view in rig.views if name in view.scans]
    # A margin and a lag are each a constant and a slope with range.
    usual_range = np.array([1, np.median(ranges)])
    return {
        "views": len(ranges),
        "range_offset_mm": _mm(rig.model.range_offset(name)),
        "range_offset_sigma_mm": _mm(np.hypot(fitted_sigma, held_sigma)) if rig.method == "joint" else None,
        "beam_margin_mm": _mm(width @ usual_range),
        "views_with_pattern": sum(scan.pattern is not None for scan in scans),
        "dark_bias_mm": _mm(max((scan.dark_bias for scan in scans), key=abs)),
        "edge_lag_mm": _mm(rig.model.vectors["edge_lag", name] @ usual_range),
        "noise_of_a_view_mm": _mm(noise[5]),
        "noise_of_a_view_deg": np.degrees(noise[0]),
    } | {f"left_out_{key}": value for key, value in _left_out(rig, name).items() if key != "corners_px"}


def _left_out(rig: SolvedRig, sensor: str) -> dict[str, Any]:
    return error_figures(error for error in rig.left_out[rig.method] if error.sensor == sensor)


def _hole_figures(found: BoardInScan) -> dict[str, Any]:
    holes, centres, radii = measured_holes(found)
    return {"holes": holes, "centres": centres, "diameters_mm": 2e3 * radii}


def _stereo_figures(rig: SolvedRig, first: str, second: str) -> dict[str, Any]:
    cameras, second_from_first = (
        (rig.model.cameras[first], rig.model.cameras[second]),
        rig.model.transform(second, first),
    )
    figures = {
        "first": first,
        "second": second,
        "baseline_mm": _mm(float(np.linalg.norm(second_from_first.translation))),
        "R": second_from_first.rotation,
        "t": second_from_first.translation,
        "E": essential_matrix(second_from_first),
        "F": fundamental_matrix(*cameras, second_from_first),
    }
    # Cameras that look apart have no rectification.
    with suppress(InputError):
        rectified = rectify(*cameras, second_from_first)
        figures |= {
            f"R{n}": rectification.rotation for n, rectification in enumerate(rectified.rectified_from_camera, 1)
        }
        figures |= {f"P{n}": matrix for n, matrix in enumerate(rectified.projections, 1)}
    return figures


def _mm(metres: Floats | float | None) -> float | None:
    return None if metres is None else 1e3 * float(metres)
