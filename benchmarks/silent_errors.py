"""Whether `good` means right: seeded rigs, half of them with one mistake, against their truth."""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import rigcal
from benchmarks import mistakes
from rigcal.geometry.transform import local_coordinates
from rigcal.simulation.glass import windshield
from rigcal.simulation.rigs import Station, untidy_rig

# Chi-square with six degrees of freedom passes this once in a thousand.
REGION = 22.46


class Outcome(NamedTuple):
    seed: int
    mistake: str | None
    size: float
    level: str
    codes: list[str]
    step: np.ndarray
    covariance: np.ndarray

    @property
    def is_silent_error(self):
        angle, distance = np.linalg.norm(self.step.reshape(2, 3), axis=1)
        outside = self.step @ np.linalg.solve(self.covariance, self.step) > REGION
        return self.level == "good" and outside and (angle > np.radians(0.1) or distance > 0.01)


def trial(seed: int) -> Outcome:
    """Odd seeds have a mistake. One in ten is behind glass, and two in three have intrinsics as real ones err."""
    rng, rig, views = np.random.default_rng([seed, 10]), untidy_rig(seed), mistakes.VIEWS
    kinds = list(mistakes.SIZES)
    if seed // 2 % 10 == 9:
        camera = replace(rig.cameras["camera"], glass=windshield(rng), known=False, corner_noise=0.1)
        stations = Station(("camera", "lidar")), Station(("camera",), (1.2, 2.4))
        rig, views = replace(rig, cameras={"camera": camera}, stations=stations), 40
        kinds = [kind for kind in kinds if mistakes.CODES[kind] != "intrinsics"]
    mistake = kinds[seed // 2 % len(kinds)] if seed % 2 else None
    size = float(np.exp(rng.uniform(*np.log(mistakes.SIZES[mistake])))) if mistake else 0
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        path, truth = mistakes.record(folder, rig, seed, mistake, size, seed % 3 > 0, views)
        result = rigcal.calibrate(path, cache=False, force=True)
    codes = [one.code for one in result.verdict.findings if one.severity != "note" or one.code == "board_aspect"]
    if not {"camera", "lidar"} <= set(result.tree.frames):
        return Outcome(seed, mistake, size, result.verdict.level, codes, np.zeros(6), np.eye(6))
    step = local_coordinates(truth, result.transform("camera", "lidar"))
    return Outcome(seed, mistake, size, result.verdict.level, codes, step, result.covariance("camera", "lidar"))


def main() -> None:
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(trial, range(int(sys.argv[1]) if sys.argv[1:] else 200)))
    clean, spoilt = ([one for one in outcomes if bool(one.mistake) == has] for has in (False, True))
    misnamed = [one for one in spoilt if one.codes[:1] != [mistakes.CODES[one.mistake]]]
    inside = np.array([np.abs(one.step) < 1.96 * np.sqrt(np.diag(one.covariance)) for one in clean])
    print(f"{len(outcomes)} rigs: {sum(one.is_silent_error for one in outcomes)} silent errors")
    print(f"clean: {np.mean([one.level == 'good' for one in clean]):.0%} good; 95% intervals hold {inside.mean():.1%}")
    print(f"with a mistake: {len(spoilt) - len(misnamed)} of {len(spoilt)} name it first")
    for one in outcomes:
        if one.is_silent_error or any(one is other for other in misnamed) or (not one.mistake and one.level != "good"):
            sigmas = (one.step / np.sqrt(np.diag(one.covariance))).round(1)
            print(f"  seed {one.seed}, {one.mistake} {one.size:.3g}: {one.level} {one.codes}; off by {sigmas} sigmas")


if __name__ == "__main__":
    main()
