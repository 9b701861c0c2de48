"""Fusion: occlusion against ray-cast truth, motion correction, stereo, speed and memory."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.drive_truth import judged_drive
from benchmarks.map_truth import mapped_town
from benchmarks.measure import best_seconds, recordings, run_python
from benchmarks.street_truth import lengthen, motion_errors, occlusion_table, plain_car
from rigcal.fusion.colouring import best_colours
from rigcal.fusion.matching import match
from rigcal.fusion.occlusion import hidden_by_neighbour_boxes
from rigcal.fusion.visibility import Shot, Sweep, project_visible
from rigcal.geometry.transform import Transform
from rigcal.progress import map_on_all_cores
from rigcal.sensors.cameras.images import read_image
from rigcal.simulation.drives import write_drive
from rigcal.simulation.motion import Drive
from rigcal.simulation.scoring import true_calibration
from rigcal.simulation.shapes import Box, placed
from rigcal.simulation.streets import street
from rigcal.workflows.colorize import colorize
from rigcal.workflows.read_scans import read_scans

_SCANS, _START = 20, 1.7e9
_STREETS = range(100, 112)


def occlusion() -> None:
    print("Occlusion on 12 streets. Hidden: the camera's ray stops short of the point by more than the slack.")
    for beams in (16, 128):
        for (method, slack), (removed, hidden, kept, visible) in occlusion_table(beams, _STREETS).items():
            print(
                f"  {beams:3} beams, {method:9}, slack {slack:.2f} m:"
                f" removes {removed / hidden:6.1%} of {hidden} hidden,"
                f" keeps {kept / visible:6.1%} of {visible} visible; {hidden - removed + visible - kept} errors"
            )


def occlusion_on_drives(folder: Path) -> None:
    print("The same streets, driven at 10 m/s with 16 beams, through colorize. Slack 0.02 m.")
    cases = {
        "the scan alone": {"neighbours": False},
        "neighbours, INS": {},
        "neighbours, odometry": {"navigation": False},
    }
    for label, traffic in (("standing traffic", False), ("moving traffic", True)):
        drives = [judged_drive(folder / f"{label}-{seed}", seed, traffic=traffic) for seed in _STREETS]
        for case, options in cases.items():
            removed, hidden, kept, visible = sum(drive.counts(**options) for drive in drives)
            print(
                f"  {label:16}, {case:20}: removes {removed / hidden:6.1%} of {hidden} hidden,"
                f" keeps {kept / visible:6.1%} of {visible} visible; {hidden - removed + visible - kept} errors"
            )


def maps(folder: Path) -> None:
    print("Maps of 4 s through a town, with traffic, a swinging exposure, dark corners and an INS that wanders.")
    sparse = {"scans": 20, "every": 2, "image_size": (480, 300), "steps": 900}
    for beams, seed, options in ((64, 100, {}), (32, 100, {}), (16, 100, {}), (16, 1, sparse)):
        score = mapped_town(folder / f"{beams}-{seed}", seed, beams, **options).score()
        print(
            f"  {beams} beams, town {seed}: {score.trails_gone:.1%} of the trails gone, {score.standing_kept:.1%} of"
            f" what stands kept ({score.raised_kept:.1%} above the road); the wall is within {score.wall_error:.1%}"
            f" of one colour, and {score.raw_wall_error:.1%} raw"
        )


def map_speed(data: Path, folder: Path) -> None:
    inputs = [data / "drive-kitti-bend" / name for name in ("rig.yaml", "published.yaml")]
    for name, flags in (("plain", ["--keep-moving", "--raw-colours"]), ("clean", [])):
        seconds, peak = run_python(
            ["-m", "rigcal", "colorize", *inputs, "-o", folder / name, "--map-voxel", "0.1", *flags]
        )
        print(f"The {name} map of drive-kitti-bend: {seconds:.1f} s, {peak:.0f} MB")


def speed_with_neighbours(folder: Path) -> None:
    rig, scans = plain_car(16, (1280, 800)), 5 * _SCANS
    path = write_drive(rig, street(np.random.default_rng(0)), Drive(start_time=_START), folder, 1)
    lengthen(folder, scans, _START)
    start, cpu_start = time.perf_counter(), time.process_time()
    colorize(path, true_calibration(rig), folder / "out")
    rate, cpu = scans / (time.perf_counter() - start), (time.process_time() - cpu_start) / scans
    print(f"16 beams and their neighbours into two 1280x800 cameras, with files: {rate:.1f} scans/s")
    print(f"  CPU time a scan: {1000 * cpu:.0f} ms")


def stereo(data: Path) -> None:
    folder = data / "middlebury" / "motorcycle"
    left, right = (
        cv2.cvtColor(read_image(folder / f"motorcycle_{n}.png"), cv2.COLOR_BGR2GRAY) for n in ("left", "right")
    )
    truth = np.load(folder / "motorcycle_disp.npz")["arr_0"]
    for matcher in ("sgm", "bm"):
        good = np.abs(match(left, right, matcher, least=-32) - truth) <= 2
        print(f"Middlebury, {matcher}: {1 - good[np.isfinite(truth)].mean():.1%} missing or more than 2 px off")


def speed(folder: Path) -> None:
    rig, rng = plain_car(128, (1936, 1216)), np.random.default_rng(0)
    # A roof over the street, so that every pulse returns.
    scene = street(rng).with_shapes([Box(placed(10, 0, 9), (0.7, 0.8, 0.9), (130, 50, 20))])
    write_drive(rig, scene, Drive(start_time=_START), folder, 1)
    calibration = true_calibration(rig)
    calibration.save(folder / "calibration.yaml")
    (path,) = (folder / "drive" / "lidar").iterdir()
    (scan,) = read_scans(path)
    shots = [
        Shot(camera, calibration.transform("lidar", name), read_image(next((folder / "drive" / name).iterdir())))
        for name, camera in calibration.cameras.items()
    ]

    def ours(_: int) -> None:
        sightings = project_visible([Sweep(scan.points, scan.points, Transform())], shots)
        best_colours(len(scan), shots, [own for (own,) in sightings])

    (rate, cpu), (baseline, baseline_cpu) = _rate(ours, _SCANS), _rate(lambda _: _baseline(scan.points, shots), 4)
    print(f"{len(scan):,} points into two 1936x1216 cameras on {os.cpu_count()} cores: {rate:.1f} scans/s")
    print(f"  cv2.projectPoints and a k-d tree box filter, on as many: {baseline:.1f} scans/s; {rate / baseline:.1f}x")
    print(f"  CPU time a scan: {1000 * cpu:.0f} ms against {1000 * baseline_cpu:.0f} ms; {baseline_cpu / cpu:.1f}x")
    _with_files(folder)


def _rate(work: Callable[[int], None], scans: int) -> tuple[float, float]:
    """Scans a second on all cores, and CPU seconds a scan."""
    repeats, start = 3, time.process_time()
    with threadpool_limits(1, "blas"):
        seconds = best_seconds(lambda: list(map_on_all_cores(work, range(scans), "")), repeats)
    return scans / seconds, (time.process_time() - start) / (repeats * scans)


def _baseline(points: np.ndarray, shots: Iterable[Shot]) -> None:
    colours = np.zeros((len(points), 3), np.uint8)
    for shot in shots:
        camera, pose = shot.camera, shot.frame_from_camera.inverse()
        pixels = cv2.projectPoints(points, pose.rotation_vector, pose.translation, camera.matrix, camera.distortion)[0]
        pixels, depths = pixels.reshape(-1, 2), pose.apply(points)[:, 2]
        inside = np.flatnonzero((depths > 0) & camera.contains(pixels))
        seen = inside[~hidden_by_neighbour_boxes(pixels[inside], depths[inside], 0.5)]
        column, row = (pixels[seen] + 0.5).astype(int).T
        colours[seen] = shot.image[row, column]


def _with_files(folder: Path) -> None:
    rig, calibration, output = folder / "drive.yaml", folder / "calibration.yaml", folder / "out"
    results = []
    for scans in (_SCANS, 10 * _SCANS):
        lengthen(folder, scans, _START)
        results.append(run_python(["-m", "rigcal", "colorize", rig, calibration, "-o", output]))
        shutil.rmtree(output)
    (_, short_peak), (seconds, long_peak) = results
    print(f"  the whole command, from PCD and JPEG to PLY, motion corrected: {10 * _SCANS / seconds:.1f} scans/s")
    print(f"  peak memory: {short_peak:.0f} MB for {_SCANS} scans, {long_peak:.0f} MB for {10 * _SCANS}")


def main() -> None:
    occlusion()
    with tempfile.TemporaryDirectory() as scratch:
        occlusion_on_drives(Path(scratch) / "drives")
        speed_with_neighbours(Path(scratch) / "neighbours")
        before, after = motion_errors(Path(scratch) / "motion")
        print(f"At 15 m/s and 0.3 rad/s, the worst point is {1000 * after:.2f} mm off; uncorrected, {before:.2f} m")
        speed(Path(scratch) / "speed")
        maps(Path(scratch) / "maps")
        if data := recordings():
            map_speed(data, Path(scratch))
            stereo(data)


if __name__ == "__main__":
    main()
