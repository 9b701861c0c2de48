"""What ``refine`` returns, and a corrected pair's place in the calibration."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.registration.problem.unknowns import LENS
from rigcal.registration.stereo.pair import Pair
from rigcal.registration.stereo.refinement import Parameter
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


def with_pair(
    calibration: Calibration, names: tuple[str, str], pair: Pair, covariance: Floats, untouched: Floats
) -> Calibration:
    """Only the second camera moves. Along the ``untouched`` projector, its error stays what the calibration says,
    correlations included. Across it, the error is a new one with this ``covariance``. A changed lens loses its own.
    """
    first, second = names
    given = calibration.tree
    tree = given.with_moved(FrameTree(first, {second: Joint(first, pair.first_from_second)}, covariance))
    if given.joint_covariance is not None:
        parents = dict.fromkeys([*(frame for frame in given.frames if frame not in names), second], first)
        sizes, before = given.with_parents(first, parents).whole_covariance()
        changed = {name for name, lens in zip(names, pair.cameras, strict=True) if lens is not calibration.camera(name)}
        kept_sizes = {key: size for key, size in sizes.items() if key[0] != LENS or key[1] not in changed}
        is_kept = np.repeat(np.array([key in kept_sizes for key in sizes], bool), list(sizes.values()))
        others, renewed = 6 * len(parents) - 6, np.eye(6) - untouched
        kept = block_diag(np.eye(others), untouched, np.eye(len(is_kept))[is_kept])
        after = kept @ before @ kept.T
        after[others : others + 6, others : others + 6] += renewed @ covariance @ renewed.T
        star = FrameTree.with_whole_covariance(first, tree.with_parents(first, parents).joints, kept_sizes, after)
        tree = star.with_parents(given.root, {child: joint.parent for child, joint in given.joints.items()})
    return replace(calibration, tree=tree, cameras={**calibration.cameras, first: pair.first, second: pair.second})


def pair_of(calibration: Calibration, names: tuple[str, str]) -> Pair:
    return Pair(calibration.camera(names[0]), calibration.camera(names[1]), calibration.transform(*names))
