"""A sheet as a one-page PDF. It is written directly, so that it can ask the print dialog not to scale it."""

import numpy as np

from rigcal.targets.in_images.sampling import directions
from rigcal.targets.printing.sheet import CUT_LINE_MM, Sheet

_POINTS_A_MM = 72 / 25.4
_ARCS = 8


def to_pdf(sheet: Sheet) -> bytes:
    width, height = (length * _POINTS_A_MM for length in sheet.size)
    drawing = _drawing(sheet)
    return _document(
        "<< /Type /Catalog /Pages 2 0 R /ViewerPreferences << /PrintScaling /None >> >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 {width:.4f} {height:.4f}] /Contents 4 0 R "
        "/Resources << /Font << /Caption 5 0 R >> >> >>",
        f"<< /Length {len(drawing)} >>\nstream\n{drawing}\nendstream",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica >>",
    )


def _drawing(sheet: Sheet) -> str:
    text = sheet.caption_height
    shapes = [f"{x:.4f} {y:.4f} {right - x:.4f} {bottom - y:.4f} re" for x, y, right, bottom in sheet.boxes]
    return "\n".join(
        [
            # From here on, millimetres from the top left.
            f"{_POINTS_A_MM:.8f} 0 0 {-_POINTS_A_MM:.8f} 0 {sheet.size[1] * _POINTS_A_MM:.4f} cm 0 g",
            *shapes,
            *(_circle(*disc) for disc in sheet.discs),
            f"f 0.5 G 0.5 g {CUT_LINE_MM} w",
            *(f"{_circle(*cut)} S" for cut in sheet.cuts),
            f"BT /Caption {text:.4f} Tf 1 0 0 -1 {text:.4f} {sheet.size[1] - text:.4f} Tm",
            f"<{sheet.caption.encode('ascii').hex()}> Tj ET",
        ]
    )


def _circle(x: float, y: float, radius: float) -> str:
    """PDF has no circles. Eight Bézier arcs stay within five millionths of the radius."""
    spokes = radius * directions(_ARCS)
    handles = 4 / 3 * np.tan(np.pi / 2 / _ARCS) * spokes[:, ::-1] * (-1, 1)
    starts = spokes + np.array([x, y])
    arcs = np.hstack([starts + handles, np.roll(starts - handles, -1, axis=0), np.roll(starts, -1, axis=0)])
    curves = " ".join(" ".join(f"{value:.4f}" for value in arc) + " c" for arc in arcs)
    return f"{starts[0, 0]:.4f} {starts[0, 1]:.4f} m {curves} h"


def _document(*objects: str) -> bytes:
    body = "%PDF-1.6\n"
    index = f"xref\n0 {len(objects) + 1}\n0000000000 65535 f \n"
    for number, content in enumerate(objects, 1):
        index += f"{len(body):010d} 00000 n \n"
        body += f"{number} 0 obj\n{content}\nendobj\n"
    trailer = f"trailer\n<< /Size {len(objects) + 1} /Root 1 0 R >>\nstartxref\n{len(body)}\n%%EOF\n"
    return (body + index + trailer).encode("ascii")
