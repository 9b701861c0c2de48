"""Drawing a rig's targets, to print."""

from dataclasses import dataclass
from pathlib import Path

from rigcal.config.rig import RigInput, read_document, rig_label
from rigcal.config.targets import Targets
from rigcal.errors import InputError
from rigcal.files.atomic import StrPath, write_bytes
from rigcal.files.outputs import outputs_of
from rigcal.files.schema import Schema, validate
from rigcal.targets.making import make_board
from rigcal.targets.printing.pdf import to_pdf
from rigcal.targets.printing.sheet import lay_out
from rigcal.targets.printing.svg import to_svg


@dataclass(frozen=True)
class BoardDrawing:
    """One target's files. ``size`` is the sheet's width and height in metres."""

    name: str
    size: tuple[float, float]
    pdf: Path
    svg: Path


class _TargetsAlone(Schema):
    target: Targets = ()


@outputs_of("board")
def draw_boards(rig: RigInput, output: StrPath) -> tuple[BoardDrawing, ...]:
    """Write each target of a rig.yaml true to size, as board.pdf and board.svg; several are numbered from 1.

    Only ``target`` is read, as a board is printed before anything is recorded.
    """
    content, label = read_document(rig), rig_label(rig)
    if isinstance(content, dict):
        content = {key: value for key, value in content.items() if str(key).strip().lower() == "target"}
    targets = validate(_TargetsAlone, content, label).target
    if not targets:
        raise InputError(
            f"{label}: 'target' is missing. Add one: {{type: chessboard, inner_corners: [9, 6], square: 0.08}}."
        )
    drawings = []
    for number, spec in enumerate(targets, 1):
        sheet = lay_out(spec)
        stem = Path(output) / ("board" if len(targets) == 1 else f"board-{number}")
        size = sheet.size[0] / 1000, sheet.size[1] / 1000
        drawing = BoardDrawing(make_board(spec).name, size, stem.with_suffix(".pdf"), stem.with_suffix(".svg"))
        write_bytes(drawing.pdf, to_pdf(sheet))
        write_bytes(drawing.svg, to_svg(sheet))
        drawings.append(drawing)
    return tuple(drawings)
