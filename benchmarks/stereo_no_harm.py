"""refine on a stereo pair whose other inputs are wrong: does it leave what is sound, and own up to what is not?"""

import numpy as np
from scipy.special import chdtri

from benchmarks import stereo_cases as cases
from rigcal.geometry.transform import local_coordinates
from rigcal.registration.stereo.online_calibrator import OnlineCalibrator
from rigcal.simulation.stereo_drives import led_flight, road_pair, splayed_fisheyes
from rigcal.workflows.stereo_monitor import StereoMonitor

# A rotation lies outside its covariance if chance would put it so far once in a thousand times.
OUTSIDE = chdtri(3, 1e-3)
RUNS = 80


def main() -> None:
    for method in ("three-view", "filter"):
        moved = [focal_change(seed, scale, method) for seed in range(3) for scale in (0.97, 1.03)]
        print(f"navigation 3% off in scale, {method}: a sound focal length moves by {max(moved):.2f}% (worst of 6)")
    turns = [marker_run(seed, knock_deg=0, focal_error=0.003)[0] for seed in range(RUNS)]
    print(
        f"markers, focal lengths 0.3% off and no knock: {np.count_nonzero(turns)} of {RUNS} turn, {max(turns):.2f} deg"
    )
    for frames in (12, 30):
        angles, squares = np.transpose([marker_run(seed, 3, false_blobs=1, frames=frames) for seed in range(RUNS)])
        print(
            f"six LEDs, a false blob in each of {frames} frames, a knock of 3 deg: {np.median(angles):.2f} deg "
            f"(median), {angles.max():.2f} (worst); {np.sum((angles > 0.3) & (squares > OUTSIDE))} of {RUNS} are over "
            f"0.3 deg off and outside their covariance, and {np.isnan(squares).sum()} are marked untrustworthy"
        )


def focal_change(seed: int, navigation_scale: float, method: str, frames: int = 20) -> float:
    """The largest change, in per cent, that is proposed to the sound lenses of a knocked pair."""
    rng = np.random.default_rng(seed)
    pair = road_pair(rng)
    calibrator, truth = OnlineCalibrator(cases.pair_from(pair), method), pair.knocked((0.3, 0, 0.3))
    cases.drive(calibrator, [truth] * frames, rng, navigation=True, navigation_scale=navigation_scale)
    return cases.errors_of(calibrator.pair.changed(calibrator.propose().fit.estimate.change), truth)[1]


def marker_run(
    seed: int, knock_deg: float, focal_error: float = 0, false_blobs: int = 0, frames: int = 12
) -> tuple[float, float]:
    """The rotation's error after refine in degrees, and its chi-square: NaN if the verdict is that it does not hold."""
    rng = np.random.default_rng(seed)
    truth, axis = splayed_fisheyes(rng), rng.normal(size=3)
    given = truth.knocked(knock_deg * axis / np.linalg.norm(axis)).zoomed(*1 + focal_error * rng.choice([-1, 1], 2))
    watcher = StereoMonitor(cases.calibration_from(given))
    for blobs in led_flight(truth, rng, frames, false_blobs):
        watcher.update_markers(*blobs)
    refined = watcher.refine()
    error = local_coordinates(truth.left_from_right, refined.calibration.transform("left", "right"))[:3]
    angle = round(float(np.degrees(np.linalg.norm(error))), 9)
    if not refined.verdict.trusted:
        return angle, np.nan
    if not refined.adopted:
        return angle, np.inf if knock_deg else 0
    return angle, float(error @ np.linalg.solve(refined.calibration.covariance("left", "right")[:3, :3], error))


if __name__ == "__main__":
    main()
