import numpy as np
import pytest
import yaml

from benchmarks.prints import ASYMMETRIC, CHARUCO, CHESSBOARD, CIRCLES, HOLES
from rigcal.config.targets import ChessboardSpec, Targets
from rigcal.errors import InputError
from rigcal.files.schema import Schema, validate
from rigcal.targets.making import make_board

CHESS = "type: chessboard, inner_corners: [7, 5]"
CODED = "type: charuco, square: 0.04, dictionary: 4x4_50"
HOLED = "type: holes, dictionary: DICT_4X4_50, holes: [{centre: [0, 0], diameter: 0.3}]"


class Document(Schema):
    target: Targets


def read(text):
    return validate(Document, {"target": yaml.safe_load(text)}, "rig.yaml").target


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        (f"{{{CHESS}, square: 95}}", "write 0.095"),
        (f"{{{CHESS}, square: 0.095, size: [850, 610]}}", "millimetres"),
        (f"{{{CHESS}, square: 0.095, size: [0.61, 0.85]}}", "swapped: write size: [0.85, 0.61]"),
        (f"{{{CHESS}, square: 0.095, size: [0.5, 0.5]}}", "smaller than the pattern"),
        (f"{{{CHESS}, sqare: 0.095}}", "Did you mean 'square'"),
        ("{type: chessboard, squares: [8, 6], square: 0.1}", "inner_corners"),
        ("{type: chess}", "needs a type from chessboard"),
        (f"{{{CODED}, marker: 0.03}}", "'squares' is missing"),
        (f"{{{CODED}, marker: 0.05, squares: [5, 5]}}", "swapped"),
        (f"{{{CODED}, marker: 0.03, squares: [12, 12]}}", "larger dictionary"),
        (f"{{{CODED}, marker: 0.03, squares: [5, 5], inner_corners: [5, 5]}}", "disagree"),
        ("{type: aprilgrid, tags: [6, 6], tag: 0.088, gap: 0.3}", "write gap: 0.0264"),
        ("{type: aprilgrid, tags: [6, 6], tag: 0.088, gap: 0.02, dictionary: 36h13}", "no dictionary"),
        ("{type: circles, circles: [4, 11], spacing: 0.02, diameter: 0.015, asymmetric: true}", "would touch"),
        (f"{{{HOLED}, markers: [{{id: 0, centre: [0.1, 0.1], size: 0.2}}]}}", "overlaps a hole"),
        (f"[{{{CHESS}, square: 0.1}}, {{type: chessboard, inner_corners: [5, 7], square: 0.2}}]", "look the same"),
    ],
)
def test_an_impossible_target_is_refused_with_the_cure(text, cure):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert cure in str(refusal.value)


def test_charuco_counts_either_way():
    by_squares, by_corners = (
        read(f"{{{CODED}, marker: 0.03, {counts}}}")[0] for counts in ("squares: [8, 6]", "inner_corners: [7, 5]")
    )
    assert np.array_equal(make_board(by_squares).points, make_board(by_corners).points)


@pytest.mark.parametrize(
    ("spec", "turns"),
    [
        (CHESSBOARD, [2]),
        (ChessboardSpec(inner_corners=(5, 5), square=0.1), [1, 2, 3]),
        (CIRCLES, [2]),
        (ASYMMETRIC, []),
        (ASYMMETRIC.model_copy(update={"circles": (4, 10)}), [2]),
        (CHARUCO, []),
    ],
)
def test_symmetries(spec, turns):
    board = make_board(spec)
    assert list(board.symmetries) == turns
    places = board.points[:, 0] + 1j * board.points[:, 1]
    for quarter_turns, relabelling in board.symmetries.items():
        assert np.allclose(places[relabelling], places * 1j**quarter_turns)


def test_up_in_the_file_is_minus_y_on_the_board():
    board = make_board(HOLES)
    assert np.allclose(board.holes, [(0, -0.05, 0.1)])
    assert np.allclose(board.points[0], (-0.268, -0.218, 0))
