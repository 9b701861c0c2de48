"""The board in a scan, LiDAR to LiDAR, the ground, and per-beam calibration."""

import time
from dataclasses import astuple
from pathlib import Path

import cv2
import numpy as np

from benchmarks.lidar_recordings import BOARDS, hole_spacing_error, rank_of_board, read_scan, recorded_views
from benchmarks.lidar_scenes import lidar_pair, mounted_lidar, place, side_lidar_poses, uneven_beams
from benchmarks.measure import CHI_SQUARE_95, best_seconds, recordings
from benchmarks.scan_cases import CONDITIONS, make_case
from rigcal.arrays import rms
from rigcal.geometry.planes import group_means, principal_axes
from rigcal.geometry.transform import local_coordinates
from rigcal.models.lidar import Lidar, elevations_of, nearest_beam
from rigcal.registration.lidar.beams import fit_beams
from rigcal.registration.lidar.ground import find_ground
from rigcal.registration.lidar.scan_to_scan import register_lidars
from rigcal.targets.in_scans.detect import find_board_in_scan

SEEDS = range(100, 110)


def simulated_boards() -> None:
    print(f"Simulated scans, {len(SEEDS)} each: found | margins' bias and RMS, mm | plane's bias, mm | CPU ms a scan")
    for name, condition in CONDITIONS.items():
        edges, depths, seconds = [], [], []
        for case in (make_case(condition, seed) for seed in SEEDS):
            start = time.process_time()
            candidates = find_board_in_scan(case.scan, case.board)
            seconds.append(time.process_time() - start)
            if (rank := case.rank(candidates)) is not None:
                edges.append(1000 * case.edge_errors(candidates[rank]))
                depths.append(1000 * case.plane_errors(candidates[rank]))
        edge, depth = np.concatenate(edges), np.concatenate(depths)
        figures = f"{edge.mean():4.1f} {rms(edge):4.1f} | {depth.mean():4.1f} | {1000 * np.median(seconds):3.0f}"
        print(f"  {name:24} {len(edges):2} | {figures}")


def recorded_boards(data: Path) -> None:
    for name in ("acfr-vlp16", "stereo-vlp32", "garage-vlp16"):
        scans, centres = zip(*recorded_views(data / name), strict=True)
        start = time.process_time()
        candidates = [find_board_in_scan(scan, BOARDS[name]) for scan in scans]
        milliseconds = 1000 * (time.process_time() - start) / len(scans)
        ranks = list(map(rank_of_board, candidates, centres))
        print(f"{name}: found in {len(ranks) - ranks.count(None)} of {len(ranks)} scans, first in {ranks.count(0)}")
        print(f"  the search takes {milliseconds:.0f} CPU ms a scan")
        if beams := fit_beams(name, scans).beams:
            boards = [found[rank].points for found, rank in zip(candidates, ranks, strict=True) if rank is not None]
            before, after = (_line_offsets(boards, Lidar(0, beams), corrected) for corrected in (False, True))
            print(f"  per-beam calibration: lines off the boards' planes by {before:.1f} mm, then {after:.1f} mm")
    for name, file in (("holes-mid360", "*.ply"), ("holes-64-beams", "pcd/*.pcd")):
        found = find_board_in_scan(read_scan(next((data / name).glob(file))), BOARDS[name])[0]
        print(f"{name}: the four holes' spacing is within {1000 * hole_spacing_error(found, BOARDS[name]):.1f} mm")

    cv2.setNumThreads(1)
    scan, image = read_scan(data / "acfr-vlp16/pcd/pose1_full.pcd"), str(data / "acfr-vlp16/images/pose1.png")
    ours = best_seconds(lambda: find_board_in_scan(scan, BOARDS["acfr-vlp16"]))
    peer = best_seconds(lambda: cv2.findChessboardCornersSB(cv2.imread(image, cv2.IMREAD_GRAYSCALE), (7, 5)))
    print(f"acfr-vlp16: a scan takes {ours / peer:.2f}x what OpenCV takes on its image ({1000 * ours:.0f} ms)")


def _line_offsets(boards: list[np.ndarray], lidar: Lidar, corrected: bool) -> float:
    """The RMS millimetres by which a scan line lies off its board's plane."""
    offsets = []
    for points in boards:
        beams = nearest_beam(np.array([beam.elevation for beam in lidar.beams]), elevations_of(points))
        points = lidar.correct(points) if corrected else points
        centre, _, axes = principal_axes(points)
        offsets.append(group_means((points - centre) @ axes[:, :1], beams)[np.unique(beams)])
    return 1000 * rms(np.concatenate(offsets))


def lidar_to_lidar(data: Path | None) -> None:
    errors, inside = [], 0
    for seed in SEEDS:
        scenes, truth, guess = lidar_pair(seed, [place(seed)])
        result = register_lidars("roof", "side", scenes, guess)
        if not any(finding.severity == "failure" for finding in result.findings):
            step = local_coordinates(truth, result.reference_from_lidar)
            errors.append(truth.difference(result.reference_from_lidar))
            inside += step @ np.linalg.solve(result.covariance, step) < CHI_SQUARE_95
    angle, distance = np.max(errors, axis=0)
    print(
        f"LiDAR to LiDAR, simulated, 45 deg off: {len(errors)} of {len(SEEDS)} accepted, the worst "
        f"{np.degrees(angle):.2f} deg and {1000 * distance:.0f} mm off; {inside} inside their 95% regions"
    )
    for side in ("left", "right") if data else ():
        guess, published = side_lidar_poses(side)
        top, own = (read_scan(data / f"lidar-to-lidar/0001/{name}.pcd").points for name in ("top", side))
        angle, distance = register_lidars("top", side, [(top, own)], guess).reference_from_lidar.difference(published)
        print(f"lidar-to-lidar, {side}: {np.degrees(angle):.2f} deg and {1000 * distance:.0f} mm from its SOURCE.md")


def ground_and_beams() -> None:
    errors = []
    for seed in range(100, 130):
        clouds, truth = mounted_lidar(seed, *np.random.default_rng(seed).uniform((-np.pi, -1), (np.pi, 1)))
        ground, findings = find_ground("lidar", clouds)
        if ground and not any(finding.severity == "failure" for finding in findings):
            errors.append((np.arccos(min(ground.up @ truth.rotation[2], 1)), abs(ground.height - truth.translation[2])))
    angle, height = np.max(errors, axis=0)
    worst = f"{np.degrees(angle):.3f} deg and {1000 * height:.1f} mm"
    print(f"Ground, simulated, any mounting and no hint: {len(errors)} of 30 accepted, the worst {worst} off")
    for tilt, label in ((0.3, "tilted between scans"), (0, "always level")):
        scans, truth = uneven_beams(100, tilt=tilt)
        left = np.array([astuple(beam)[1:] for beam in fit_beams("lidar", scans).beams]) - truth
        before, after = (np.round(errors.std(axis=0) * [57.3, 57.3, 1000], 3).tolist() for errors in (truth, left))
        print(f"Beams, simulated, {label}: elevation and azimuth (deg) and range (mm) off by {before}, then {after}")


def main() -> None:
    data = recordings()
    simulated_boards()
    if data:
        recorded_boards(data)
    lidar_to_lidar(data)
    ground_and_beams()


if __name__ == "__main__":
    main()
