import cv2
import numpy as np
import pytest

from rigcal.config.targets import AprilGridSpec, CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec
from rigcal.sensors.cameras.images import read_image
from rigcal.targets.in_images.detect import find_board_in_image
from rigcal.targets.in_images.diagnosis import diagnose_missing_board
from rigcal.targets.making import make_board


def chessboard(across, down):
    return ChessboardSpec(inner_corners=(across, down), square=0.1)


def find_in_all(data, pattern, spec):
    images = [read_image(file) for file in sorted(data.glob(pattern))]
    found = [find_board_in_image(image, spec) for image in images]
    assert found
    assert None not in found
    return found, images[0].shape[1::-1]


CHARUCO = CharucoSpec(squares=(8, 8), square=0.0254, marker=0.01905, dictionary="DICT_4X4_1000")
HEXAGONAL = CirclesSpec(circles=(12, 28), spacing=0.02078, row_spacing=0.006, asymmetric=True)


@pytest.mark.parametrize(
    ("pattern", "spec", "rms_px"),
    [
        ("chess-opencv-stereo/left*.jpg", chessboard(9, 6), 0.19),
        ("garage-vlp16/Image/*", chessboard(6, 5), 0.2),
        ("thermal-lepton/*.png", chessboard(4, 6), 0.25),
        ("charuco-photonvision/new_pattern/*", CHARUCO, 0.22),
        ("charuco-photonvision/legacy_pattern/*", CHARUCO, 0.284),
        ("circles-boofcv/regular/*.jpg", CirclesSpec(circles=(10, 8), spacing=0.025), 0.5),
        ("circles-boofcv/hexagonal/image0[1-4].jpg", HEXAGONAL, 0.25),
    ],
)
@pytest.mark.slow
def test_every_board_is_found_and_fits_one_lens(data, pattern, spec, rms_px):
    found, size = find_in_all(data, pattern, spec)
    points = make_board(spec).points.astype(np.float32)
    views = [points[seen.ids] for seen in found], [seen.pixels.astype(np.float32) for seen in found]
    assert cv2.calibrateCamera(*views, size, None, None, flags=cv2.CALIB_USE_LU)[0] < rms_px


@pytest.mark.parametrize(
    ("pattern", "spec", "fewest"),
    [
        ("acfr-vlp16/images/pose1*", chessboard(7, 5), 35),
        ("fisheye-ocam/*.jpg", chessboard(8, 6), 47),
        ("chess-udacity-dashcam/calibration?.jpg", chessboard(9, 6), 46),
        ("aprilgrid-singles/*.png", AprilGridSpec(tags=(6, 6), tag=0.088, gap=0.0264), 144),
    ],
)
@pytest.mark.slow
def test_every_board_is_found(data, pattern, spec, fewest):
    assert min(len(seen.ids) for seen in find_in_all(data, pattern, spec)[0]) >= fewest


def test_the_board_with_holes(data):
    centres = {0: (-0.55, 0.35), 1: (0.55, 0.35), 3: (0.55, -0.35), 2: (-0.55, -0.35)}
    spec = HolesSpec(
        holes=[{"centre": (0.25, 0.2), "diameter": 0.24}],
        dictionary="DICT_4X4_50",
        markers=[{"id": marker, "centre": centre, "size": 0.2} for marker, centre in centres.items()],
    )
    ((seen,), _) = find_in_all(data, "holes-mid360/image.png", spec)
    matrix = np.array([[1794.972, 0, 706.1], [0, 1793.232, 553.756], [0, 0, 1]])
    translation = cv2.solvePnP(make_board(spec).points[seen.ids], seen.pixels, matrix, np.array([-0.063, 0.09, 0, 0]))[
        2
    ]
    assert len(seen.ids) == 16
    assert translation[2, 0] == pytest.approx(3.55, abs=0.03)


def test_a_road_has_no_board(data):
    image = read_image(data / "chess-udacity-dashcam/road/straight_lines1.jpg")
    assert find_board_in_image(image, chessboard(9, 6)) is None
    assert "no board" in diagnose_missing_board([image], chessboard(9, 6))
