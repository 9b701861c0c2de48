from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest

from benchmarks.photographs import Shot, chequers
from benchmarks.prints import APRILGRID, CHARUCO, CHESSBOARD, HOLES, PRINTS, charuco_print, photograph
from rigcal.arrays import rms
from rigcal.config.targets import AprilGridSpec, ChessboardSpec, HolesSpec
from rigcal.targets.in_images.detect import find_board_in_image, find_boards_in_image
from rigcal.targets.making import make_board


def assert_found(image, spec, shot, within_px, share=1.0):
    seen, board = find_board_in_image(image, spec), make_board(spec)
    assert seen is not None
    assert len(seen.ids) >= share * len(board.points)
    assert rms(shot.errors(seen, board)) < within_px
    return seen


@pytest.mark.parametrize("kind", PRINTS)
@pytest.mark.parametrize(
    "shot",
    [
        Shot(),
        Shot((-0.5, 0.3, 2.8), gamma=2.2, shading=1.5),
        Shot((0.2, 0.5, -1.4), (0.05, 0, 0.55), focal=330, barrel=0.25),
    ],
    ids=["plain", "upside down in uneven light", "wide lens"],
)
@pytest.mark.slow
def test_every_board_is_placed_to_a_small_fraction_of_a_pixel(kind, shot):
    assert_found(photograph(kind, shot), PRINTS[kind][0], shot, 0.15 if kind == "holes" else 0.07)


@pytest.mark.parametrize(
    "shot",
    [
        Shot(translation=(0.8, 0.5, 5)),
        Shot((1.15, 0, 0.3), (0, 0, 1.3)),
        Shot(blur=3, noise=8),
        Shot(size=(2000, 300), focal=350),
    ],
    ids=["far", "steep", "blurred and noisy", "panorama"],
)
def test_hard_chessboards(shot):
    assert_found(photograph("chessboard", shot), CHESSBOARD, shot, 0.15)


@pytest.mark.parametrize("kind", ["chessboard", "charuco", "circles"])
def test_thermal_image_of_sixteen_bits_with_swapped_colours_and_a_hot_pixel(kind):
    image = 30_000 - photograph(kind, Shot()).astype(np.uint16)
    image[7, 7] = 65_535
    assert_found(image, PRINTS[kind][0], Shot(), 0.07)


@pytest.mark.parametrize("roll", [0, 1.6, 3.1, 4.7])
def test_colours_fix_the_labelling_where_they_can(roll):
    shot = Shot((0.1, 0.2, roll), (0, 0, 1.1))
    seen = find_board_in_image(photograph("chessboard", shot), CHESSBOARD)
    assert np.abs(seen.pixels - shot.project(make_board(CHESSBOARD).points)).max() < 0.2


@pytest.mark.parametrize("counts", [(8, 6), (9, 5), (5, 4), (2, 2), (10, 6), (10, 7)])
def test_a_chessboard_of_other_counts_is_not_found(counts):
    assert (
        find_board_in_image(photograph("chessboard", Shot()), ChessboardSpec(inner_corners=counts, square=0.06)) is None
    )


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("circles", {"circles": (6, 5)}),
        ("asymmetric", {"circles": (4, 9)}),
        ("charuco", {"squares": (6, 8)}),
        ("charuco", {"squares": (9, 7)}),
        ("charuco", {"first_id": 1}),
        ("aprilgrid", {"tags": (4, 5)}),
    ],
)
def test_other_boards_of_other_counts_are_not_found(kind, change):
    assert find_board_in_image(photograph(kind, Shot()), PRINTS[kind][0].model_copy(update=change)) is None


@pytest.mark.parametrize("kind", ["chessboard", "charuco"])
def test_a_covered_corner_is_left_out(kind):
    image, spec = photograph(kind, Shot()).copy(), PRINTS[kind][0]
    cv2.circle(image, tuple(Shot().project(make_board(spec).points)[10].astype(int) + 3), 10, 150, -1)
    assert 10 not in assert_found(image, spec, Shot(), 0.05, share=0.9).ids


def test_a_pole_does_not_split_a_board_in_two():
    shot = Shot((0, 0, 0))
    image = photograph("chessboard", shot).copy()
    image[:, 348:363] = 90
    assert_found(image, CHESSBOARD, shot, 0.07, share=0.88)
    assert find_board_in_image(image, ChessboardSpec(inner_corners=(5, 6), square=0.06)) is None


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("inverted", [False, True])
def test_partial_charuco_in_any_layout(legacy, inverted):
    shot, picture = Shot(translation=(0.35, 0.1, 0.7)), charuco_print(legacy)
    seen = assert_found(shot.photograph(255 - picture if inverted else picture, 0.001), CHARUCO, shot, 0.07, share=0.3)
    assert len(seen.ids) < 35


def test_aprilgrid_with_tags_of_24_pixels():
    shot = Shot(translation=(0, 0, 2), gamma=2.2)
    assert_found(photograph("aprilgrid", shot), APRILGRID, shot, 0.15, share=0.9)


def test_aprilgrid_without_corner_squares():
    codes = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
    picture = cv2.aruco.GridBoard((5, 4), 0.08, 0.024, codes).generateImage((576, 472), marginSize=40)
    shot = Shot(translation=(0, 0, 0.8))
    assert_found(shot.photograph(picture, 0.001), APRILGRID, shot, 0.2, share=0.9)


def test_bleeding_light_does_not_shrink_markers():
    shot = Shot(blur=1.2, gamma=2.2)
    seen = find_board_in_image(photograph("holes", shot), HOLES)
    truth, found = shot.project(make_board(HOLES).points).reshape(4, 4, 2), seen.pixels.reshape(4, 4, 2)
    inward = np.linalg.norm(truth - truth.mean(1, keepdims=True), axis=2) - np.linalg.norm(
        found - found.mean(1, keepdims=True), axis=2
    )
    assert abs(inward.mean()) < 0.08


def test_several_boards_in_one_image():
    small = ChessboardSpec(inner_corners=(5, 4), square=0.06)
    inside_charuco = ChessboardSpec(inner_corners=(7, 5), square=0.075)
    specs = [small, inside_charuco, CHESSBOARD, HOLES, CHARUCO]
    large, charuco = photograph("chessboard", Shot()), photograph("charuco", Shot())
    assert list(find_boards_in_image(np.hstack([large, charuco]), specs)) == [2, 4]
    found = find_boards_in_image(np.hstack([large, Shot().photograph(chequers((5, 4)), 0.001)]), specs)
    assert list(found) == [0, 2]
    assert found[0].pixels[:, 0].min() > 640 > found[2].pixels[:, 0].max()


def test_a_large_board_cut_by_the_frame_is_not_taken_for_a_small_one():
    small = ChessboardSpec(inner_corners=(5, 6), square=0.06)
    image = photograph("chessboard", Shot((0, 0, 0)))[:, :340]
    assert find_boards_in_image(image, [small, CHESSBOARD]) == {}


@pytest.mark.parametrize("shape", [(1, 1), (16, 16), (17, 900), (240, 320, 3)])
def test_no_board_in_blank_or_noise(shape):
    specs = [spec for spec, _ in PRINTS.values()]
    noise = np.random.default_rng(0).integers(0, 256, shape, dtype=np.uint8)
    for image in (np.zeros(shape, np.uint8), noise, cv2.GaussianBlur(noise, (0, 0), 2)):
        assert find_boards_in_image(image, specs) == {}


def test_threads_agree():
    image = photograph("chessboard", Shot())
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(lambda _: find_board_in_image(image, CHESSBOARD).pixels, range(4))
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("roll", [0, 3.1])
def test_a_chessboard_says_which_squares_are_dark(roll):
    image, board = photograph("chessboard", Shot((0.1, 0.2, roll), (0, 0, 1.1))), make_board(CHESSBOARD)
    seen = find_board_in_image(image, CHESSBOARD)
    u, v = seen.pixels[seen.dark_square].mean(axis=0).astype(int)
    assert image[v, u] < image.max() / 3
    turned = seen.relabelled(board.symmetries[2])
    assert {board.ink_with(seen.dark_square), board.ink_with(turned.dark_square)} == {0, 1}


@pytest.mark.parametrize(
    "spec",
    [
        AprilGridSpec(tags=(1, 1), tag=0.4, gap=0.05, first_id=3),
        HolesSpec(dictionary="DICT_APRILTAG_36h11", markers=[{"id": 3, "centre": (0, 0), "size": 0.4}]),
    ],
    ids=["as a grid", "as a board with no holes"],
)
def test_one_tag(spec):
    tag = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11).generateImageMarker(3, 400)
    upright = tag[::-1, ::-1] if spec.type == "aprilgrid" else tag
    assert_found(Shot().photograph(np.pad(upright, 50, constant_values=255), 0.001), spec, Shot(), 0.15)
