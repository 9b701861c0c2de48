"""Depth from a pair of cameras of any models, and its error against a LiDAR."""

from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.matching import Matcher, match
from rigcal.fusion.visibility import Shot
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.perspective import PerspectiveLens
from rigcal.models.optics.remapping import remap
from rigcal.models.optics.stereo import rectify

# Less parallax than this many pixels is no measurement of depth.
MIN_PARALLAX = 0.5
# A pair is rectified already within these: pixels, a share of the baseline, and radians.
_SAME_LENS_PX = 0.01
_MAX_OUT_OF_LINE = 0.01
_MAX_RECTIFIED_ANGLE = 1e-5


@dataclass(frozen=True, eq=False)
class DepthImage:
    """The first camera's rectified image, with each pixel's disparity and its depth along z; NaN where unknown."""

    image: Image
    disparity: Floats
    depth: Floats


class StereoPair:
    """Disparity counts away from the second camera, whichever side that is on.

    ``ideal`` is the rectified first camera. ``disparity_offset`` added to a disparity makes it zero at infinity.
    """

    def __init__(self, first: Camera, second: Camera, second_from_first: Transform) -> None:
        self._tables: list[tuple[Floats, Floats]] = []
        offset = second_from_first.inverse().translation
        if _already_rectified(first, second, second_from_first):
            # Resampling would only blur them, and move the pixels that the user knows.
            self.ideal, self.first_from_rectified = first, Transform()
            self.disparity_offset = float(np.sign(offset[0]) * (second.cx - first.cx))
        else:
            rectified = rectify(first, second, second_from_first)
            self.ideal, self.first_from_rectified = rectified.ideal, rectified.rectified_from_camera[0].inverse()
            self.disparity_offset, offset = 0.0, rectified.offset
            self._tables = [rectified.tables(0), rectified.tables(1)]
        self.baseline = float(np.linalg.norm(offset))
        self._vertical, self._mirrored = abs(offset[1]) > abs(offset[0]), offset[:2].sum() < 0

    def measure(self, first: Shot, second: Shot, matcher: Matcher = "sgm") -> DepthImage:
        images = [self._rectified(shot.image, index) for index, shot in enumerate((first, second))]
        left, right = (self._turned(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)) for image in images)
        disparity = self._turned(match(left, right, matcher, least=int(np.floor(-self.disparity_offset))), back=True)
        usable = np.ones(first.image.shape[:2], bool) if first.mask is None else first.mask
        disparity[self._rectified(usable.astype(np.uint8) * 255, 0) < 255] = np.nan
        parallax = np.where(
            disparity + self.disparity_offset >= MIN_PARALLAX, disparity + self.disparity_offset, np.nan
        )
        return DepthImage(images[0], disparity, self.ideal.fx * self.baseline / parallax)

    def cloud(self, measured: DepthImage) -> tuple[Floats, Image]:
        """Points in the first camera's own frame, and their red, green and blue."""
        row, column = np.nonzero(np.isfinite(measured.depth))
        z, ideal = measured.depth[row, column], self.ideal
        points = np.column_stack([(column - ideal.cx) / ideal.fx * z, (row - ideal.cy) / ideal.fy * z, z])
        return self.first_from_rectified.apply(points), measured.image[row, column, ::-1]

    def _rectified(self, image: Image, index: int) -> Image:
        return remap(image, self._tables[index]) if self._tables else image

    def _turned(self, image: Image, back: bool = False) -> Image:
        """The matcher takes the second camera to be on the right."""
        if self._vertical:
            image = image.T
        if self._mirrored:
            image = image[::-1] if self._vertical and back else image[:, ::-1]
        return np.ascontiguousarray(image)


def _already_rectified(first: Camera, second: Camera, second_from_first: Transform) -> bool:
    pinholes = all(isinstance(camera, PerspectiveLens) and not camera.distortion.any() for camera in (first, second))
    alike = np.ptp([(*c.image_size, c.fx, c.fy, c.cy) for c in (first, second)], axis=0).max() < _SAME_LENS_PX
    x, y, z = np.abs(second_from_first.translation)
    # KITTI's rectified colour cameras are a few millimetres out of line.
    in_line = (
        np.hypot(y, z) < _MAX_OUT_OF_LINE * x
        and np.linalg.norm(second_from_first.rotation_vector) < _MAX_RECTIFIED_ANGLE
    )
    return bool(pinholes and alike and in_line)
