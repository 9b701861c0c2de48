"""Why a recording with no board gives no estimate of a sensor."""

from dataclasses import dataclass

import numpy as np

from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.problem.findings import BETTER_DRIVE, MORE_PLACES
from rigcal.verdict import Finding

# The median image of a camera is dark if all but its brightest fiftieth stays below this grey level.
_DARK = 25
# A sparse LiDAR's pooled patches stand out of the noise from about this many places.
ENOUGH_SPARSE_PLACES = 16
_ADVICE = {
    "unobserved": BETTER_DRIVE,
    "too_few_views": MORE_PLACES,
    "mirrored": "Negate y in a left-handed cloud, such as CARLA's; or turn off the camera's flip.",
    "no_match": (
        "Check that its data and the LiDAR's are of the same drive, that `rigcal sync` pairs them, and its intrinsics. "
        "Snapshots need scenes with clear outlines, and a `guess` if the camera is far from the LiDAR or upside down."
    ),
}


@dataclass(frozen=True)
class Unaligned:
    """``reason`` is a clause, and ``code`` that of its finding."""

    reason: str
    code: str = "unobserved"

    def finding(self, name: str, lidar: str) -> Finding:
        return Finding(
            "failure", self.code, f"{name} cannot be aligned with {lidar}: {self.reason}.", _ADVICE[self.code]
        )


NO_ODOMETRY = Unaligned("the scans do not show how the vehicle moved, as in a tunnel or an empty field")
MIRRORED = Unaligned("its images fit the scans only when flipped, so the cloud is left-handed or they are", "mirrored")
NO_LENS = Unaligned("it has no `intrinsics`, and too few of its tracks fit any lens")
ONE_PLACE = Unaligned(
    "it was seen from one place only, so nothing can be left out to test a result on", "too_few_views"
)


def unfit_images(seen: CameraObservations) -> Unaligned | None:
    if not seen.views and not seen.pairs:
        return Unaligned("none of its images was taken during the scans", "no_match")
    if seen.views and np.median([np.percentile(view.grey[::4, ::4], 98) for view in seen.views]) < _DARK:
        return Unaligned("its images are too dark")
    return NO_ODOMETRY if seen.stalls > len(seen.pairs) else None


def too_sparse(seen: CameraObservations) -> Unaligned:
    gap = np.degrees(seen.views[0].scan.line_gap)
    reason = f"scan lines {gap:.1f} deg apart show too little at {len(seen.views)} places; they need twenty or so"
    return Unaligned(reason, "too_few_views")
