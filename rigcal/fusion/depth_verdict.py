"""Whether a stereo pair's depth can be trusted."""

from collections.abc import Sequence

import numpy as np

from rigcal.fusion.range_errors import BandError
from rigcal.verdict import Finding, Verdict

# Shares of the pixels that match: under the first is a warning, under the second a failure.
_FEW_MATCHES = 0.3
_HARDLY_ANY = 0.1
# A bias of disparity past this is more than matching explains.
_BIASED_PIXELS = 1.0
_CURE = "Check that the calibration is this pair's, that the cameras are not swapped, and that they fire together."


def depth_verdict(matched: float, bands: Sequence[BandError]) -> Verdict:
    findings = []
    if matched < _FEW_MATCHES:
        message = f"Only {matched:.0%} of the pixels match. The scene may lack texture."
        findings.append(Finding("failure" if matched < _HARDLY_ANY else "warning", "few-matches", message, _CURE))
    if bands:
        weights = [band.points * band.matched for band in bands]
        bias, gross = np.average([(band.bias_px, band.gross) for band in bands], axis=0, weights=weights)
        if gross > 0.5:
            message = f"{gross:.0%} of the matches are more than 3 px from the LiDAR's depth."
            findings.append(Finding("failure", "disagrees-with-lidar", message, _CURE))
        elif abs(bias) > _BIASED_PIXELS:
            message = f"Disparities are {bias:+.1f} px from the LiDAR's, as when one camera has turned."
            findings.append(Finding("warning", "disparity-bias", message, "Calibrate the pair again."))
    return Verdict(tuple(findings))
