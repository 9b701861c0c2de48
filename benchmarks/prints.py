"""A target of each kind, and its print at a millimetre a pixel, drawn without rigcal."""

from functools import cache

import cv2
import numpy as np

from benchmarks.photographs import chequers
from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec

CHESSBOARD = ChessboardSpec(inner_corners=(9, 6), square=0.06)
CHARUCO = CharucoSpec(squares=(8, 6), square=0.072, marker=0.054, dictionary="DICT_4X4_50")
CIRCLES = CirclesSpec(circles=(7, 5), spacing=0.08, diameter=0.05)
ASYMMETRIC = CirclesSpec(circles=(4, 11), spacing=0.09, asymmetric=True)
APRILGRID = AprilGridSpec(tags=(5, 4), tag=0.08, gap=0.024)
_MARKER_CENTRES = {0: (-0.22, 0.17), 1: (0.22, 0.17), 3: (0.22, -0.17), 2: (-0.22, -0.17)}
HOLES = HolesSpec(
    size=(0.6, 0.5),
    holes=[{"centre": (0, 0.05), "diameter": 0.2}],
    dictionary="DICT_4X4_50",
    markers=[{"id": marker, "centre": centre, "size": 0.096} for marker, centre in _MARKER_CENTRES.items()],
)
_CODES = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)


def charuco_print(legacy=False):
    board = cv2.aruco.CharucoBoard((8, 6), 72, 54, _CODES)
    board.setLegacyPattern(legacy)
    return board.generateImage((8 * 72 + 60, 6 * 72 + 60), marginSize=30)


def _dots(centres, radius):
    centres = np.array(centres) + 60
    y, x = np.indices(centres.max(axis=0)[::-1] + 61)
    distance = np.min([np.hypot(x - across, y - down) for across, down in centres], axis=0)
    return np.rint(255 * np.clip(distance - radius + 0.5, 0, 1)).astype(np.uint8)


def _aprilgrid_print():
    codes = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    picture = np.full((4 * 104 + 24, 5 * 104 + 24), 255, np.uint8)
    picture[np.ix_(*(np.arange(length) % 104 < 24 for length in picture.shape))] = 0
    for tag in range(20):
        top, left = 24 + 104 * (3 - tag // 5), 24 + 104 * (tag % 5)
        picture[top : top + 80, left : left + 80] = codes.generateImageMarker(tag, 80, borderBits=2)[::-1, ::-1]
    return np.pad(picture, 30, constant_values=255)


def _holes_print():
    picture = np.full((500, 600), 255, np.uint8)
    cv2.circle(picture, (300, 200), 100, 60, -1)
    for marker, (x, y) in _MARKER_CENTRES.items():
        top, left = round(250 - 1000 * y) - 48, round(300 + 1000 * x) - 48
        picture[top : top + 96, left : left + 96] = _CODES.generateImageMarker(marker, 96)
    return picture


PRINTS = {
    "chessboard": (CHESSBOARD, lambda: chequers((9, 6))),
    "charuco": (CHARUCO, charuco_print),
    "circles": (CIRCLES, lambda: _dots([(80 * x, 80 * y) for x in range(7) for y in range(5)], 25)),
    "asymmetric": (ASYMMETRIC, lambda: _dots([(90 * x + y % 2 * 45, 45 * y) for x in range(4) for y in range(11)], 16)),
    "aprilgrid": (APRILGRID, _aprilgrid_print),
    "holes": (HOLES, _holes_print),
}


@cache
def _print(kind):
    return PRINTS[kind][1]()


@cache
def photograph(kind, shot):
    return shot.photograph(_print(kind), 0.001)
