"""`rigcal calibrate` on simulated rigs: error against the truth, honesty of the intervals, and scaling."""

import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rigcal
from benchmarks.measure import CHI_SQUARE_95, run_python
from rigcal.geometry.transform import local_coordinates
from rigcal.simulation.boards import chessboard, one_hole_board
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.lidars import spinning_lidar
from rigcal.simulation.recording_walk import write_walk
from rigcal.simulation.rigs import big_car, camera_and_lidar, untidy_rig
from rigcal.simulation.scoring import truth_error
from rigcal.simulation.thesis_car import write_thesis_recording


def trial(seed: int, holes: bool) -> tuple[np.ndarray, np.ndarray]:
    """The step from the truth to the result, and its stated covariance."""
    rig = camera_and_lidar(seed, lidar=spinning_lidar(64, range_offset=0.012)) if holes else untidy_rig(seed)
    off_centre = tuple(np.random.default_rng([seed, 8]).uniform(-0.03, 0.03, 2))
    capture = simulate(rig, 18, seed=seed, boards=[one_hole_board() if holes else chessboard(off_centre=off_centre)])
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        path = write_capture(capture, folder, images=holes, rename=None if holes else {"003": "007", "007": "003"})
        result = rigcal.calibrate(path, cache=False)
    pair = "camera", "lidar"
    return local_coordinates(rig.transform(*pair), result.transform(*pair)), result.covariance(*pair)


def sweep(label: str, runs: int, holes: bool) -> None:
    with ProcessPoolExecutor() as pool:
        steps, covariances = map(np.array, zip(*pool.map(trial, range(runs), [holes] * runs), strict=True))
    degrees, millimetres = (np.linalg.norm(steps.reshape(-1, 2, 3), axis=2) * (np.degrees(1), 1e3)).T
    print(
        f"{label}, {runs} runs: median {np.median(degrees):.3f} deg, {np.median(millimetres):.1f} mm; "
        f"worst {degrees.max():.3f} deg, {millimetres.max():.1f} mm"
    )
    inside = np.abs(steps) < 1.96 * np.sqrt(np.einsum("nii->ni", covariances))
    squares = np.einsum("ni,nij,nj->n", steps, np.linalg.inv(covariances), steps)
    in_ellipsoid = np.mean(squares < CHI_SQUARE_95)
    print(f"  95% intervals hold the truth {inside.mean():.1%} of the time; 95% ellipsoids {in_ellipsoid:.0%}")


def walk(folder: Path) -> None:
    rig = camera_and_lidar(2, camera=SimulatedCamera(plain_lens(np.random.default_rng(2), (640, 400))))
    capture = simulate(rig, 10, seed=2)
    write_walk(folder / "walk.bag", capture, time_offset=0.03)
    path = rigcal.init(folder / "walk.bag", folder).rig
    path.write_text(f"{path.read_text()}\ntarget: {capture.boards[0].target}\n")
    result = rigcal.calibrate(path, cache=False)
    angle, distance = result.transform("camera", "velodyne").difference(rig.transform("camera", "lidar"))
    offset = 1e3 * result.time_offsets["camera"]
    print(f"a bag with a 30 ms offset: {np.degrees(angle):.3f} deg, {1e3 * distance:.1f} mm, {offset:.1f} ms")


def car(folder: Path) -> None:
    rig, times = big_car(), []
    for views in (70, 700):
        path = write_capture(simulate(rig, views), folder / str(views))
        seconds, megabytes = run_python(["-m", "rigcal", "calibrate", path, "-o", path.parent, "--no-cache"])
        result = rigcal.load(path.parent / "calibration.yaml")
        gaps = [result.transform("lidar_roof", n).difference(rig.transform("lidar_roof", n)) for n in rig.lidars]
        angle, distance = np.max(gaps, axis=0)
        pixels = max(truth_error(rig, result, name, "lidar_roof").pixels for name in rig.cameras)
        print(
            f"the car, {views} views: {seconds:.0f} s, {megabytes:.0f} MB; worst LiDAR {np.degrees(angle):.3f} deg, "
            f"{1e3 * distance:.1f} mm; worst camera {pixels:.2f} px"
        )
        times.append(seconds)
    print(f"  ten times the views take {times[1] / times[0]:.1f}x the time")


def thesis(folder: Path) -> None:
    rig = write_thesis_recording(folder, views=12).rig
    result = rigcal.calibrate(shutil.copy(Path(__file__).parents[1] / "configs" / "thesis-car.yaml", folder))
    for a, b in (("left", "velodyne"), ("right", "velodyne"), ("left", "right")):
        angle, distance = result.transform(a, b).difference(rig.transform(a, b))
        print(f"the thesis's car, {a} and {b}: {np.degrees(angle):.3f} deg, {1e3 * distance:.1f} mm")


def main() -> None:
    sweep("16 beams, two pairs swapped", 100, holes=False)
    sweep("one hole, 64 beams, rendered", 6, holes=True)
    with tempfile.TemporaryDirectory() as folder:
        walk(Path(folder))
        car(Path(folder))
        thesis(Path(folder, "thesis"))


if __name__ == "__main__":
    main()
