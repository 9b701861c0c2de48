"""monitor and refine: accuracy against truth, and speed against OpenCV's ORB and essential matrix."""

import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import cv2
import numpy as np

from benchmarks import stereo_cases as cases
from benchmarks.measure import best_seconds, recordings
from rigcal.geometry.transform import local_coordinates
from rigcal.registration.stereo.online_calibrator import OnlineCalibrator
from rigcal.simulation.stereo_drives import filmed, road_pair
from rigcal.workflows.monitor import monitor
from rigcal.workflows.refine import refine
from rigcal.workflows.stereo_monitor import StereoMonitor


def main() -> None:
    if data := recordings():
        with tempfile.TemporaryDirectory() as folder:
            kitti_accuracy(data, Path(folder))
        kitti_speed(data)
    alarms()
    three_views()
    distant_scenery()
    ray_cast_drive()
    markers()


def kitti_accuracy(data: Path, folder: Path) -> None:
    published = cases.kitti_calibration(data)
    frames = monitor(cases.kitti_rig(data, folder), published).frames
    error = np.median([frame.epipolar_px for frame in frames])
    print(f"KITTI as published: {dict(Counter(frame.state for frame in frames))}, epipolar error {error:.2f} px")
    print("KITTI with the right camera turned; pitch, yaw and roll from the published values after refine, in deg:")
    for turn, method, with_scan in (
        ((0.5, 0, 0.5), "three-view", False),
        ((0.5, 0, 0.5), "two-view", False),
        ((0.5, 0, 0.5), "filter", False),
        ((0, 0.5, 0), "three-view", True),
        ((0, 0.5, 0), "two-view", True),
        ((0, 0.5, 0), "three-view", False),
    ):
        refined = refine(cases.kitti_rig(data, folder, with_scan), cases.kitti_calibration(data, turn), method=method)
        left = cases.angles_deg(published.transform(*cases.KITTI), refined.calibration.transform(*cases.KITTI))
        print(f"  {turn}, {method}{', one scan' if with_scan else ''}: {left.round(3)}")


def kitti_speed(data: Path) -> None:
    files = [sorted((data / "kitti-unrect-straight" / f"image_0{at}" / "data").iterdir()) for at in range(2)]
    images = [[cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in pair] for pair in zip(*files, strict=True)]
    calibration = cases.kitti_calibration(data, (0.5, 0, 0.5))
    peer = best_seconds(lambda: [_opencv_check(*pair, calibration.camera("cam0").matrix) for pair in images])
    for method in ("two-view", "three-view", "filter"):
        watcher = StereoMonitor(calibration, method=method)
        start, seconds = time.process_time(), best_seconds(lambda own=watcher: [own.update(*pair) for pair in images])
        cpu = (time.process_time() - start) / 3 / len(images)
        print(
            f"{method}: {len(images) / seconds:.1f} pairs a second, features included; {seconds / peer:.2f} times the "
            f"time of OpenCV's ORB and essential matrix; {cpu:.3f} CPU s a pair"
        )
        start, cpu = time.perf_counter(), time.process_time()
        watcher.refine()
        print(f"  refine: {time.perf_counter() - start:.2f} s ({time.process_time() - cpu:.2f} CPU s)")
    watcher, held = StereoMonitor(calibration), []
    watcher.update(*images[0])
    tracemalloc.start()
    for _ in range(2):
        for pair in images * 5:
            watcher.update(*pair)
        held.append(tracemalloc.get_traced_memory()[0] / 1e6)
    tracemalloc.stop()
    print(f"memory held after 60 and 120 pairs: {held[0]:.2f} and {held[1]:.2f} MB")


def _opencv_check(left: np.ndarray, right: np.ndarray, matrix: np.ndarray) -> None:
    orb = cv2.ORB.create(1000)
    (first, first_looks), (second, second_looks) = (orb.detectAndCompute(image, None) for image in (left, right))
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(first_looks, second_looks)
    pixels = np.array([(first[pair.queryIdx].pt, second[pair.trainIdx].pt) for pair in pairs])
    cv2.findEssentialMat(pixels[:, 0], pixels[:, 1], matrix, cv2.RANSAC)


def alarms() -> None:
    rng, delays = np.random.default_rng(0), []
    for turn in [(0.2, 0, 0), (-0.2, 0, 0), (0, 0, 0.2), (0, 0, -0.2)] * 5:
        pair = road_pair(rng)
        states = cases.drive(OnlineCalibrator(cases.pair_from(pair)), [pair] * 10 + [pair.knocked(turn)] * 8, rng)
        delays.append([*states, "decalibrated"].index("decalibrated") - 9)
    print(f"simulated matches, 20 knocks of 0.2 deg: flagged in frame {min(delays)} to {max(delays)} after the knock")
    pair = road_pair(rng)
    states = Counter(cases.long_drive(OnlineCalibrator(cases.pair_from(pair)), pair, rng))
    print(f"simulated matches, 2,000 frames with traffic and blank stretches: {dict(states)}")


def three_views() -> None:
    for method in ("three-view", "filter"):
        errors = []
        for seed, zoom in enumerate([(1, 1.02), (1.02, 1.02), (0.98, 1), (0.98, 0.98)]):
            rng = np.random.default_rng(seed)
            pair = road_pair(rng)
            truth, calibrator = (
                pair.knocked(rng.normal(0, 0.5, 3)).zoomed(*zoom),
                OnlineCalibrator(cases.pair_from(pair), method),
            )
            cases.drive(calibrator, [truth] * 40, rng, navigation=True)
            calibrator.adopt(calibrator.propose())
            errors.append(cases.errors_of(calibrator.pair, truth))
        angle, focal = np.max(errors, axis=0)
        print(f"simulated matches, {method} with navigation, worst of 4: {angle:.3f} deg, focal length {focal:.2f}%")


def distant_scenery() -> None:
    rng = np.random.default_rng(0)
    pair = road_pair(rng)
    truth, calibrator = pair.knocked((0.3, 0, 0.3)), OnlineCalibrator(cases.pair_from(pair), "filter")
    cases.drive(calibrator, [truth] * 200, rng, ranges=cases.FAR_AWAY)
    estimate = calibrator.tracked.estimate
    angle, focal = cases.errors_of(calibrator.pair.changed(estimate.change), truth)
    print(
        f"filter after 200 frames of distant scenery: {angle:.3f} deg and {focal:.2f}% off; "
        f"yaw is {estimate.statuses[1]}, with a sigma of {np.degrees(estimate.sigmas[1]):.2f} deg"
    )


def ray_cast_drive() -> None:
    rng = np.random.default_rng(0)
    pair = road_pair(rng, (640, 280))
    knocked = pair.knocked((0, 0, 0.2))
    images = list(filmed([pair] * 24 + [knocked] * 6, rng))
    watcher = StereoMonitor(cases.calibration_from(pair))
    states = [watcher.update(*own).state for own in images]
    print(f"ray-cast images, 0.2 deg of roll at frame 24: first alarm at frame {states.index('decalibrated')}")
    for method in ("three-view", "filter"):
        angle, focal = cases.focal_errors(method)
        print(f"ray-cast images, {method} with navigation: {angle:.3f} deg, focal length {focal:.2f}%")


def markers(count: int = 100) -> None:
    angles, squares, seconds = [], [], []
    for seed in range(count):
        truth, watcher, frames = cases.marker_case(seed)
        start = time.perf_counter()
        for frame in frames:
            watcher.update_markers(*frame)
        refined = watcher.refine()
        seconds.append(time.perf_counter() - start)
        if refined.adopted:
            error = local_coordinates(truth.left_from_right, refined.calibration.transform("left", "right"))[:3]
            angles.append(np.degrees(np.linalg.norm(error)))
            squares.append(error @ np.linalg.solve(refined.calibration.covariance("left", "right")[:3, :3], error))
    print(
        f"7 markers in 5 frames from 20 deg off: {len(angles)} of {count} mended; error {np.median(angles):.3f} deg "
        f"(median), {max(angles):.2f} (worst), and {np.sqrt(np.mean(squares) / 3):.2f} times what the covariance says; "
        f"{np.median(seconds):.2f} s (median), {max(seconds):.2f} (worst)"
    )


if __name__ == "__main__":
    main()
