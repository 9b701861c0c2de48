"""Simulated town drives against their truth: `calibrate` from nothing, its intervals, and `monitor` on a knock.

Rendering takes most of the time. With a folder as the argument, the drives are kept there for the next run.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import rigcal
from benchmarks.drive_cases import error, random_step, sigmas_off
from benchmarks.town_cases import town_car, truth_of
from rigcal.simulation.town_drives import Flaws, Knock, write_town_drive
from rigcal.simulation.towns import Town

RUNS = 30
SCANS = 60
KNOCK_DEG = 0.25


def simulated(run, folder, knocked=False):
    """The rig file, the true calibration, the camera and the flaws. The runs cycle through beams and mountings."""
    rng = np.random.default_rng(100 + run)
    beams, heading = (16, 32, 64, 128)[run % 4], (0, 90, 0, 180, -90)[run % 5]
    car = town_car(rng, beams, [heading], glass=run % 3 == 1, lidar_rpy_deg=(0, 0, rng.uniform(-180, 180)))
    (camera,), town = car.cameras, Town(rng, SCANS / 10, speed=rng.uniform(6, 10))
    knock = Knock(camera, rng.uniform(2, 3), tuple(np.radians(random_step(rng, KNOCK_DEG)[:3]))) if knocked else None
    flaws = Flaws({camera: np.random.default_rng(run).uniform(-0.04, 0.04)}, knock=knock, point_times=run % 7 != 3)
    name, truth = f"{run}-knocked" if knocked else str(run), truth_of(car)
    rig = folder / f"{name}.yaml"
    if not rig.exists():
        truth.save(folder / f"{name}-truth.yaml")
        write_town_drive(car, town, folder, SCANS, flaws, name, intrinsics=f"{name}-truth.yaml")
    return rig, rigcal.Calibration(truth.tree, truth.cameras, time_offsets=flaws.time_offsets), camera, flaws


def calibrate_all(folder):
    errors, inside = [], []
    for run in range(RUNS):
        rig, truth, camera, _ = simulated(run, folder)
        try:
            found = rigcal.calibrate(rig)
        except rigcal.UntrustworthyError as refusal:
            print(f"run {run}: {refusal}")
            errors.append((np.inf,) * 3)
            continue
        degrees, metres = error(found, truth, camera)
        errors.append(
            (degrees, 100 * metres, 1e3 * abs(found.time_offsets.get(camera, 0) - truth.time_offsets[camera]))
        )
        inside.append(sigmas_off(found, truth, camera) < 1.96)
        print(f"run {run}, {camera}: {np.round(errors[-1], 3)} deg, cm, ms", flush=True)
    print(f"median {np.median(errors, axis=0).round(3)}, worst {np.max(errors, axis=0).round(3)} deg, cm, ms")
    print(f"the 95% intervals hold {np.mean(inside):.1%} of the poses' numbers")


def monitor_all(folder):
    alarms, delays = 0, []
    for run in range(RUNS):
        rig, truth, camera, _ = simulated(run, folder)
        verdict = rigcal.monitor(rig, truth).verdict
        alarms += verdict.level != "good"
        if verdict.level != "good":
            print(f"run {run}: {verdict.worst_first[0]}")
        if run % 3 == 0:
            rig, truth, camera, flaws = simulated(run, folder, knocked=True)
            off = [window.time for window in rigcal.monitor(rig, truth).sensors[camera] if window.state == "off"]
            delays.append(off[0] - flaws.knock.seconds if off else np.inf)
    print(f"false alarms: {alarms} of {RUNS}")
    print(f"a knock of {KNOCK_DEG} deg, from its time to the first window that is off: {np.round(delays, 1)} s")


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary)
        calibrate_all(folder)
        monitor_all(folder)


if __name__ == "__main__":
    main()
