"""`rigcal calibrate` on real recordings: accuracy by the data's own scorer, and time against a plain OpenCV loop."""

import json
import tempfile
from pathlib import Path

import numpy as np

import rigcal
from benchmarks.measure import recordings, run_python
from benchmarks.real_rigs import acfr_part, score
from rigcal.geometry.transform import local_coordinates

PLAIN_LOOP = """
import pathlib, sys, cv2
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    cv2.findChessboardCornersSB(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), (7, 5))
"""


def accuracy(data: Path, scratch: Path) -> None:
    for name in ("acfr-vlp16", "stereo-vlp32", "garage-vlp16"):
        result = rigcal.calibrate(data / name / "rig.yaml", scratch)
        figures = json.loads((scratch / "report.json").read_text())
        print(f"{name}: {result.verdict.level}; scorer {score(data, name, result)}")
        if name == "garage-vlp16":
            print(f"  scorer with the fitted intrinsics {score(data, name, result, scratch)}")
        for method, errors in figures["left_out"].items():
            print(f"  left out, {method}: plane {errors['plane_mm']:.1f} mm, edge {errors['edge_mm']:.1f} mm")
        for pair in figures["stereo"]:
            print(f"  baseline {pair['baseline_mm']:.1f} mm")


def halves(data: Path, scratch: Path) -> None:
    poses = np.arange(1, 40, 2)
    orders = {"alternate": np.r_[poses[::2], poses[1::2]], "near and far": poses}
    orders |= {f"random {seed}": np.random.default_rng(seed).permutation(poses) for seed in range(6)}
    for label, order in orders.items():
        fits = [rigcal.calibrate(acfr_part(data, scratch / f"{label} {n}", order[n : n + 10])) for n in (0, 10)]
        step = local_coordinates(*(fit.transform("cam", "lidar") for fit in fits))
        square = step @ np.linalg.solve(sum(fit.covariance("cam", "lidar") for fit in fits), step)
        turn, shift = np.linalg.norm(step.reshape(2, 3), axis=1)
        print(f"acfr halves, {label}: {np.degrees(turn):.2f} deg, {1e3 * shift:.1f} mm; chi-square {square:.1f}")


def speed(data: Path, scratch: Path) -> None:
    command = ["-m", "rigcal", "calibrate", data / "acfr-vlp16" / "rig.yaml", "-o", scratch]
    peer = min(run_python(["-c", PLAIN_LOOP, data / "acfr-vlp16" / "images"])[0] for _ in range(3))
    for label, flags in (("whole command", ["--no-cache"]), ("again, from the cache", ["--method", "pnp"])):
        seconds, megabytes = min(run_python(command + flags) for _ in range(3))
        print(
            f"acfr, {label}: {seconds:.1f} s, {seconds / peer:.2f}x the plain loop ({peer:.1f} s); {megabytes:.0f} MB"
        )


def main() -> None:
    if data := recordings():
        with tempfile.TemporaryDirectory() as scratch:
            for part in (speed, accuracy, halves):
                part(data, Path(scratch))


if __name__ == "__main__":
    main()
