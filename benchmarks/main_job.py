"""`rigcal calibrate` on real recordings: accuracy by the data's own scorer, and time against a plain OpenCV loop."""

import json
import tempfile
from pathlib import Path

import numpy as np

import rigcal
from benchmarks.measure import CHI_SQUARE_95, recordings, run_python
from benchmarks.real_rigs import dense_gap, score, split_gaps

PLAIN_LOOP = """
import pathlib, sys, cv2
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    cv2.findChessboardCornersSB(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), (7, 5))
"""


def accuracy(data: Path, scratch: Path) -> None:
    for name in ("acfr-vlp16", "stereo-vlp32", "small-camera-vlp", "garage-vlp16"):
        result = rigcal.calibrate(data / name / "rig.yaml", scratch)
        figures = json.loads((scratch / "report.json").read_text())
        print(f"{name}: {result.verdict.level}; scorer {score(data, name, result)}")
        if name == "garage-vlp16":
            print(f"  scorer with the fitted intrinsics {score(data, name, result, scratch)}")
        for method, errors in figures["left_out"].items():
            print(f"  left out, {method}: plane {errors['plane_mm']:.1f} mm, edge {errors['edge_mm']:.1f} mm")
        print(f"  left out, pattern: {figures['left_out']['joint']['pattern_mm']} mm")
        for pair in figures["stereo"]:
            print(f"  baseline {pair['baseline_mm']:.1f} mm")
    degrees, millimetres = dense_gap(rigcal.calibrate(data / "dense-no-rings" / "rig.yaml"))
    print(f"dense-no-rings: {degrees:.2f} deg and {millimetres:.1f} mm from the published transform")


def halves(data: Path, scratch: Path) -> None:
    squares = []
    for name in ("acfr-vlp16", "stereo-vlp32"):
        gaps = np.array(list(split_gaps(data, name).values()))
        for label, (degrees, millimetres, chi_square) in (("median", np.median(gaps, 0)), ("worst", gaps.max(0))):
            print(f"{name}, halves, {label}: {degrees:.3f} deg, {millimetres:.1f} mm; chi-square {chi_square:.1f}")
        squares += gaps[:, 2].tolist()
    over = sum(square > CHI_SQUARE_95 for square in squares)
    print(f"both: median chi-square {np.median(squares):.1f}; {over} of {len(squares)} over {CHI_SQUARE_95}")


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
