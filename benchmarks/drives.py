"""Real drives and snapshots with no board, against each set's published calibration."""

import numpy as np

import rigcal
from benchmarks.drive_cases import LYFT_OFFSETS, error, knocked, published, sigmas_off, stepped, with_other_images
from benchmarks.measure import recordings

RUNS = 10


def refined_errors(data, name, runs, degrees=0.0, metres=0.0):
    truth, rng = published(data, name), np.random.default_rng(0)
    for _ in range(runs):
        result = rigcal.refine(data / name / "rig.yaml", knocked(truth, rng, degrees, metres))
        for camera in truth.cameras:
            statuses = [own.status for key, own in result.sensors[camera].items() if key.startswith("translation")]
            shift = result.calibration.transform(truth.tree.root, camera).translation
            shift -= truth.transform(truth.tree.root, camera).translation
            observed = np.linalg.norm(shift[np.array(statuses or ["unobserved"] * 3) != "unobserved"])
            yield (*error(result.calibration, truth, camera), observed)


def kitti(data, name):
    truth, rig = published(data, name), data / name / "rig.yaml"
    degrees, metres, _ = np.max(list(refined_errors(data, name, RUNS, degrees=3)), axis=0)
    print(f"{name}: refine from 3 deg, worst of {RUNS}: {degrees:.3f} deg, {100 * metres:.1f} cm")
    degrees, _, metres = np.max(list(refined_errors(data, name, 3, metres=0.15)), axis=0)
    print(f"{name}: refine from 15 cm, worst of 3: {degrees:.3f} deg, {100 * metres:.1f} cm on the observed axes")
    calibrate(data, name)
    turned = [
        stepped(truth, dict.fromkeys(truth.cameras, step)) for step in 0.5 * np.vstack([np.eye(6)[:3], -np.eye(6)[:3]])
    ]
    failed = sum(not rigcal.check(rig, calibration).trusted for calibration in turned)
    print(f"{name}: check passes the published: {rigcal.check(rig, truth).trusted}; fails {failed} of 6 at 0.5 deg")
    with with_other_images(data, name) as mixed:
        print(f"{name}: check fails the images of another drive: {not rigcal.check(mixed, truth).trusted}")


def calibrate(data, name):
    truth, found = published(data, name), rigcal.calibrate(data / name / "rig.yaml")
    for camera in truth.cameras:
        (degrees, metres), sigmas = error(found, truth, camera), sigmas_off(found, truth, camera).max()
        print(f"{name}: calibrate {camera}: {degrees:.3f} deg, {100 * metres:.1f} cm, at most {sigmas:.1f} sigmas")


def main():
    if (data := recordings()) is None:
        return
    for name in ("drive-kitti-straight", "drive-kitti-bend"):
        kitti(data, name)
    truth = published(data, "drive-lyft")
    found = rigcal.refine(data / "drive-lyft" / "rig.yaml", truth).calibration
    for camera, offset in LYFT_OFFSETS.items():
        miss, (degrees, metres) = found.time_offsets.get(camera, 0) - offset, error(found, truth, camera)
        print(f"drive-lyft: {camera}: time offset {1e3 * miss:+.1f} ms off; {degrees:.2f} deg, {100 * metres:.1f} cm")
    for name in ("scenes-kitti", "scenes-opencalib"):
        degrees, metres, _ = np.max(list(refined_errors(data, name, RUNS, degrees=2)), axis=0)
        print(f"{name}: refine from 2 deg, worst of {RUNS}: {degrees:.3f} deg, {100 * metres:.1f} cm")
    calibrate(data, "scenes-kitti")


if __name__ == "__main__":
    main()
