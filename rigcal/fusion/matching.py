"""Dense disparity between two rectified grey images."""

from typing import Literal

import cv2
import numpy as np

from rigcal.arrays import Floats, Image

Matcher = Literal["sgm", "bm"]
_AGREEMENT = 2.0
_SURVEY_WIDTH = 320
_SGM_BLOCK = 3
_BM_BLOCK = 11
_SPECKLE_PIXELS = 100
# The search runs to this percentile of the survey's disparities, and this factor beyond.
_GREATEST_PERCENTILE = 99.8
_SEARCH_MARGIN = 1.15


def match(left: Image, right: Image, matcher: Matcher = "sgm", least: int = 0) -> Floats:
    """For each pixel of ``left``, how far to the left it lies in ``right``; NaN where the two directions disagree.

    ``least`` is the disparity of infinity. The greatest is found from small copies of the images.
    """
    shrink = max(1.0, left.shape[1] / _SURVEY_WIDTH)
    small = [
        cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA) for image in (left, right)
    ]
    survey = _checked(small[0], small[1], "sgm", int(least / shrink), small[0].shape[1] / 3) * shrink
    found = survey[np.isfinite(survey)]
    greatest = np.percentile(found, _GREATEST_PERCENTILE) if len(found) else least
    return _checked(left, right, matcher, least, _SEARCH_MARGIN * (greatest - least) + 2 * shrink)


def _checked(left: Image, right: Image, matcher: Matcher, least: int, span: float) -> Floats:
    count = 16 * (1 + int(span) // 16)
    forward = _one_way(left, right, matcher, least, count)
    # OpenCV carries disparities down the rows, and so lags on slanted ground. Upside down it lags the other way.
    backward = _one_way(right[::-1, ::-1], left[::-1, ::-1], matcher, least, count)[::-1, ::-1]
    width = left.shape[1]
    partner = np.rint(np.arange(width) - np.nan_to_num(forward)).astype(np.intp)
    returned = np.take_along_axis(backward, partner.clip(0, width - 1), axis=1)
    agreed = (np.abs(forward - returned) <= _AGREEMENT) & (partner >= 0) & (partner < width)
    return np.where(agreed, (forward + returned) / 2, np.nan)


def _one_way(left: Image, right: Image, matcher: Matcher, least: int, count: int) -> Floats:
    engine: cv2.StereoMatcher
    if matcher == "sgm":
        area = _SGM_BLOCK**2
        engine = cv2.StereoSGBM.create(
            least, count, _SGM_BLOCK, 8 * area, 32 * area, uniquenessRatio=5, mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY
        )
    else:
        engine = cv2.StereoBM.create(count, _BM_BLOCK)
        engine.setMinDisparity(least)
        engine.setUniquenessRatio(5)
    engine.setDisp12MaxDiff(count)
    engine.setSpeckleWindowSize(_SPECKLE_PIXELS)
    engine.setSpeckleRange(2 if matcher == "sgm" else 32)
    # OpenCV leaves out every column that lacks the whole range of partners, so it is given a margin to leave out.
    before, after, rim = max(least + count, 0) + _BM_BLOCK, max(-least, 0) + _BM_BLOCK, _BM_BLOCK
    wide = [cv2.copyMakeBorder(image, rim, rim, before, after, cv2.BORDER_REPLICATE) for image in (left, right)]
    sixteenths = engine.compute(wide[0], wide[1])[rim:-rim, before:-after]
    return np.where(sixteenths >= 16 * least, sixteenths.astype(np.float32) / 16, np.nan)
