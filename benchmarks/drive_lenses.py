"""The lens and the glass from a drive: real cameras against their published lenses, and simulated ones against truth.

The arguments are the count of simulated lenses, and the seconds of each one's drive.
"""

import sys
import tempfile
import time
from dataclasses import replace

import numpy as np

import rigcal
from benchmarks.drive_cuts import Cut
from benchmarks.lens_cases import pixels_apart, redistorted, warped
from benchmarks.measure import recordings
from benchmarks.town_cases import town_car
from rigcal.optim.normal_equations import Layout
from rigcal.registration.problem.unknowns import LENS
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.scoring import truth_error
from rigcal.simulation.town_drives import Flaws, write_town_drive
from rigcal.simulation.towns import Town

CUTS = [
    Cut("drive-kitti-bend", "cam2", range(50)),
    Cut("drive-kitti-straight", "cam2", range(36)),
    Cut("drive-lyft", "cam0", range(45)),
    Cut("drive-lyft", "cam4", range(45)),
]
SIZE = (800, 500)


def timed_calibration(rig):
    start = time.process_time()
    return rigcal.calibrate(rig, force=True), time.process_time() - start


def real(data, cut):
    rig, lens = cut.rig(data), cut.truth(data).camera(cut.camera)
    scans, images = (sensor["data"] for sensor in rig["sensors"].values())
    given, seconds = timed_calibration(rig)
    cases = {
        "from nothing": ((images, lens.project), {"intrinsics": None}),
        "from nothing, k1 = -0.3": (redistorted(images, lens), {"intrinsics": None}),
        "warped, with glass": (warped(images, lens), {"model": "windshield"}),
    }
    for case, ((shown, project), keys) in cases.items():
        found, spent = timed_calibration(cut.rig(data, data=shown, **keys))
        camera, apart = found.camera(cut.camera), pixels_apart(found, given, project, cut.camera, scans)
        figures = f"focal length {camera.fx / lens.fx - 1:+.2%}, {apart:.2f} px, {spent / seconds:.1f} times the time"
        print(f"{cut.name} {cut.camera}, {case}: {camera.model}, {figures}", flush=True)


def simulated(run, seconds):
    """The focal length's error as a share and in its sigmas, and the pixels. Every third camera is behind glass."""
    rng = np.random.default_rng([run, 23])
    car = town_car(rng, (32, 64)[run % 2], glass=run % 3 == 2, size=SIZE)
    ((name, camera),) = car.cameras.items()
    lens = plain_lens(rng, SIZE, rng.uniform(30, 120))
    car = replace(car, cameras={name: SimulatedCamera(lens, camera.glass)})
    with tempfile.TemporaryDirectory() as folder:
        rig = write_town_drive(car, Town(rng, seconds), folder, 10 * seconds, Flaws(), intrinsics=False)
        try:
            found = rigcal.calibrate(rig)
        except rigcal.UntrustworthyError as refusal:
            print(f"lens {run}: {refusal}")
            return np.inf, np.nan, np.inf
    miss = found.camera(name).fx - lens.intrinsics["fx"]
    sizes, covariance = found.tree.whole_covariance()
    column = Layout(sizes, 0, 0).columns[LENS, name][0] + 6 * len(found.tree.joints)
    sigma = np.sqrt(covariance[column, column])
    errors = abs(miss) / lens.intrinsics["fx"], abs(miss) / sigma, truth_error(car, found, name, "lidar").pixels
    print(f"lens {run}, fx {lens.intrinsics['fx']:.0f}: {errors[0]:.2%}, {errors[1]:.1f} sigma, {errors[2]:.2f} px")
    return errors


def main():
    count, seconds = map(int, sys.argv[1:] or (30, 30))
    shares, sigmas, pixels = np.transpose([simulated(run, seconds) for run in range(count)])
    print(
        f"median {np.median(shares):.2%} and {np.median(pixels):.2f} px; {np.mean(sigmas < 1.96):.0%} in the interval"
    )
    if data := recordings():
        for cut in CUTS:
            real(data, cut)


if __name__ == "__main__":
    main()
