import numpy as np
import pytest

from benchmarks.photographs import Shot
from benchmarks.prints import CHARUCO, CHESSBOARD, PRINTS, photograph
from rigcal.targets.in_images.diagnosis import diagnose_missing_board, shows_identical_boards


@pytest.mark.parametrize(
    ("shown", "stated", "change", "advice"),
    [
        ("chessboard", "chessboard", {"inner_corners": (10, 7)}, "inner_corners: [9, 6]: count the corners"),
        ("chessboard", "chessboard", {"inner_corners": (5, 8)}, "inner_corners: [6, 9]."),
        ("chessboard", "charuco", {}, "type: chessboard and inner_corners: [9, 6]"),
        ("charuco", "charuco", {"dictionary": "DICT_5X5_100"}, "dictionary: DICT_4X4_50"),
        ("charuco", "charuco", {"squares": (6, 8)}, "squares: [8, 6]."),
        ("charuco", "charuco", {"squares": (7, 5), "first_id": 30}, "squares: [8, 6] and first_id: 0"),
        ("aprilgrid", "aprilgrid", {"tags": (4, 5)}, "tags: [5, 4]"),
        ("aprilgrid", "chessboard", {}, "type: aprilgrid"),
        ("circles", "circles", {"circles": (8, 6)}, "circles: [7, 5] and asymmetric: false"),
        ("asymmetric", "circles", {"circles": (4, 11)}, "circles: [4, 11] and asymmetric: true"),
        ("holes", "holes", {"dictionary": "DICT_6X6_250"}, "dictionary: DICT_4X4_50"),
    ],
)
@pytest.mark.slow
def test_the_advice_says_what_to_write(shown, stated, change, advice):
    assert advice in diagnose_missing_board([photograph(shown, Shot())], PRINTS[stated][0].model_copy(update=change))


def test_mirrored_images():
    assert "mirrored" in diagnose_missing_board([photograph("charuco", Shot())[:, ::-1].copy()], CHARUCO)


@pytest.mark.parametrize("images", [[], [np.full((100, 100), 90, np.uint8)]])
def test_no_board(images):
    assert "no board" in diagnose_missing_board(images, CHESSBOARD)


@pytest.mark.parametrize("kind", ["chessboard", "charuco", "circles"])
def test_identical_boards_are_told_from_one(kind):
    image = photograph(kind, Shot())
    assert shows_identical_boards([np.hstack([image, image])], PRINTS[kind][0])
    assert not shows_identical_boards([image], PRINTS[kind][0])
