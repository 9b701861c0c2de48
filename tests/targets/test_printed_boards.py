import cv2
import numpy as np
import pypdfium2
import pytest
import resvg_py
import yaml
from defusedxml import ElementTree

from benchmarks.photographs import Shot
from benchmarks.prints import CHARUCO, CHESSBOARD, HOLES, PRINTS, charuco_print
from rigcal.files.ownership import LEDGER
from rigcal.targets.in_images.detect import find_board_in_image
from rigcal.targets.making import make_board
from rigcal.workflows.board import draw_boards

PIXELS_A_MM = 1.25


def write_rig(folder, *specs):
    (folder / "rig.yaml").write_text(yaml.safe_dump({"target": [spec.model_dump(mode="json") for spec in specs]}))
    return folder / "rig.yaml"


def rasterise(path):
    """At a scale that only the file's own units decide."""
    if path.suffix == ".pdf":
        page = pypdfium2.PdfDocument(path)[0]
        # The renderer rounds the page up to whole pixels.
        return page.render(scale=PIXELS_A_MM * 25.4 / 72 - 1e-6, grayscale=True).to_numpy().squeeze().copy()
    png = resvg_py.svg_to_bytes(svg_path=str(path), dpi=round(PIXELS_A_MM * 25.4 * 4), zoom=1, skip_system_fonts=True)
    fine = cv2.imdecode(np.frombuffer(bytes(png), np.uint8), cv2.IMREAD_GRAYSCALE)
    return cv2.resize(fine, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)


@pytest.mark.parametrize("kind", PRINTS)
@pytest.mark.parametrize("form", ["pdf", "svg"])
@pytest.mark.slow
def test_a_print_is_read_back_true_to_size(tmp_path, kind, form):
    spec = PRINTS[kind][0].model_copy(update={"size": (0.64, 0.56)})
    (drawing,) = draw_boards(write_rig(tmp_path, spec), tmp_path)
    picture, board = rasterise(getattr(drawing, form)), make_board(spec)
    assert picture.shape == (560 * PIXELS_A_MM, 640 * PIXELS_A_MM)
    seen = find_board_in_image(picture, spec)
    assert len(seen.ids) == len(board.points)
    flat = Shot((0, 0, 0), size=picture.shape[::-1], focal=1000 * PIXELS_A_MM)
    assert flat.errors(seen, board).max() / PIXELS_A_MM < 0.25


def test_charuco_is_opencvs(tmp_path):
    (drawing,) = draw_boards(write_rig(tmp_path, CHARUCO.model_copy(update={"size": (0.636, 0.492)})), tmp_path)
    ours = cv2.resize(rasterise(drawing.pdf), (636, 492), interpolation=cv2.INTER_AREA)
    assert np.mean((ours > 127) != (charuco_print() > 127)) < 0.005


def test_a_hole_above_the_centre_is_outlined_above_it(tmp_path):
    (drawing,) = draw_boards(write_rig(tmp_path, HOLES), tmp_path)
    (circle,) = ElementTree.parse(drawing.svg).findall("{*}circle")
    assert [float(circle.get(key)) for key in ("cx", "cy", "r")] == [300, 200, 100]


def test_the_command_numbers_several_boards(tmp_path, cli):
    result = cli("board", write_rig(tmp_path, CHESSBOARD, HOLES), "-o", tmp_path / "out")
    assert result.exit_code == 0
    assert "600 x 500 mm" in result.output
    names = sorted(file.name for file in (tmp_path / "out").iterdir())
    assert names == [LEDGER, "board-1.pdf", "board-1.svg", "board-2.pdf", "board-2.svg"]


def test_the_command_needs_a_target(tmp_path, cli):
    (tmp_path / "rig.yaml").write_text("sensors: {}")
    result = cli("board", tmp_path / "rig.yaml", "-o", tmp_path)
    assert result.exit_code == 2
    assert "'target' is missing" in result.output
