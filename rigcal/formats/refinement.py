"""What ``refine`` returns, and a corrected pair's place in the calibration."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from rigcal.arrays import Floats
from rigcal.formats.calibration import Calibration
from rigcal.registration.stereo.pair import Pair
from rigcal.registration.stereo.refinement import Parameter, pair_estimate
from rigcal.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Refinement:
    """``calibration`` is the new one if ``adopted``, else the old one. The second of the ``cameras`` is what moves.

    ``parameters`` describe the change that was tried, and ``covariance`` is the 6x6 one of first_from_second after it.
    ``left_out`` holds each kind of median error, before and after, on data that the fit did not see.
    ``sources`` names what the fit rests on: "two views", "three views", "navigation" and "LiDAR".
    ``sensors`` describes each sensor's change against the first LiDAR. A rig with no stereo pair has only that.
    """

    calibration: Calibration
    adopted: bool
    cameras: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    covariance: Floats | None
    left_out: Mapping[str, tuple[float, float]]
    sources: tuple[str, ...]
    verdict: Verdict
    sensors: Mapping[str, Mapping[str, Parameter]] = field(default_factory=dict)


def with_pair(calibration: Calibration, names: tuple[str, str], pair: Pair, covariance: Floats) -> Calibration:
    estimate = pair_estimate(names, pair, covariance)
    assert estimate.tree is not None
    tree = calibration.tree.with_moved(estimate.tree)
    return replace(calibration, tree=tree, cameras={**calibration.cameras, **estimate.cameras})


def pair_of(calibration: Calibration, names: tuple[str, str]) -> Pair:
    return Pair(calibration.camera(names[0]), calibration.camera(names[1]), calibration.transform(*names))
