"""One camera's fit: accuracy and speed against OpenCV and mrcal (`apt-get install mrcal`; skipped when absent)."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import camera_cases as cases
from benchmarks.measure import best_seconds, recordings
from rigcal.arrays import rms
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.glass import windshield
from rigcal.simulation.lenses import plain_lens

# Each is a number of views, and a windshield.
GLASSES = {
    "raked 55 deg": (120, {}),
    "strong ripple": (120, {"rake_deg": 52, "ripple": 4e-4, "distance": 0.12}),
    "turned sideways": (120, {"rake_deg": 45, "sideways_deg": 20, "ripple": 5e-4}),
    "tightly curved, no ripple": (120, {"rake_deg": 60, "ripple": 0, "radii": (1.5, 2.0)}),
    "camera upside down": (80, {"rake_deg": -50, "ripple": 3e-4}),
    "40 views": (40, {"ripple": 3e-4}),
}


def simulated(seed, count, glass=None):
    rng = np.random.default_rng(seed)
    lens = plain_lens(rng, (1936, 1216), 70)
    camera = SimulatedCamera(lens, None if glass is None else windshield(rng, **glass), corner_noise=0.12)
    return cases.simulated(camera, count, seed)


def mrcal(case):
    """The seconds and the truth error of mrcal's 16x11 spline, given OpenCV's focal length; NaN without mrcal."""
    tool = shutil.which("mrcal-calibrate-cameras")
    if not tool:
        return np.nan, np.nan
    corners = np.full((len(case.views), 70, 3), -1.0)
    for rows, view in zip(corners, case.views, strict=True):
        seen = view.images["cam"]
        rows[seen.ids] = np.column_stack([seen.pixels, np.ones(len(seen.ids))])
    given = {"corners": corners.reshape(-1, 7, 10, 3), "focal": case.opencv().fx, "truth": case.truth}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/views.npz", image_size=case.image_size, **given)
        python = Path(tool).read_text().splitlines()[0].removeprefix("#!").split()
        command = [*python, "-m", "benchmarks.mrcal_peer", f"{folder}/views.npz"]
        answer = subprocess.run(command, check=True, capture_output=True, cwd=Path(__file__).parents[1], timeout=60)
    return tuple(map(float, answer.stdout.split()[-2:]))


def report_truth_error(name, case):
    camera = case.fit().camera
    print(
        f"  {name:28} auto: {camera.model:10} {case.error(camera):.3f}   OpenCV {case.error(case.opencv()):.3f}   "
        f"mrcal's spline {mrcal(case)[1]:.3f}"
    )


def report_recordings(data):
    print("Left-out RMS in px: three folds, the same corners, flat boards")
    for pattern in cases.RECORDINGS:
        case = cases.recorded(data, pattern)
        fit = case.fit()
        label = f"  {pattern:40} {len(fit.sightings):2} views, {fit.camera.model:16}"
        if pattern.startswith("fisheye"):
            print(f"{label} fit RMS {fit.rms:.3f}; over all corners {rms(case.misses(fit.camera)):.3f}")
        else:
            print("{} {:.3f}   OpenCV {:.3f}".format(label, *cases.left_out_against_opencv(case)))


def report_speed(plain, glazed):
    print("Speed, 120 views")
    ours, theirs = best_seconds(partial(plain.fit, model="standard")), best_seconds(plain.opencv)
    print(f"  standard model: {ours:.2f} s, {ours / theirs:.2f}x cv2.calibrateCamera")
    ours = best_seconds(partial(glazed.fit, model="windshield"), 2)
    theirs = min(mrcal(glazed)[0] for _ in range(2))
    print(f"  windshield model: {ours:.2f} s, {ours / theirs:.2f}x mrcal's spline")
    for model, glass in (("standard", None), ("windshield", {})):
        fits = (partial(simulated(0, count, glass).fit, model=model) for count in (120, 1200))
        few, many = (best_seconds(fit, 3 if glass is None else 1) for fit in fits)
        print(f"  {model} model, 10x the views: {many / few:.1f}x the time")


def main():
    data = recordings()
    plain, glazed = (
        (cases.traced(data, name) for name in ("outside", "inside"))
        if data
        else (simulated(0, 120), simulated(0, 120, {}))
    )
    print("Truth error in px, on points at 3, 10 and 50 m")
    report_truth_error("windshield-traced, outside" if data else "no glass", plain)
    if data:
        report_truth_error("windshield-traced, inside", glazed)
    for seed, (name, (count, glass)) in enumerate(GLASSES.items()):
        report_truth_error(name, simulated(seed, count, glass))
    if data:
        report_recordings(data)
    report_speed(plain, glazed)


if __name__ == "__main__":
    main()
