"""A sheet as SVG, in millimetres."""

from html import escape

from rigcal.targets.printing.sheet import CUT_LINE_MM, Sheet


def to_svg(sheet: Sheet) -> bytes:
    width, height = (f"{length:.4f}" for length in sheet.size)
    # One path, as separate shapes that touch are drawn with hairlines between them.
    boxes = "".join(
        f"M{left:.4f} {top:.4f}H{right:.4f}V{bottom:.4f}H{left:.4f}Z" for left, top, right, bottom in sheet.boxes
    )
    cut_style = f'fill="none" stroke="gray" stroke-width="{CUT_LINE_MM}"'
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}mm" height="{height}mm" '
        f'viewBox="0 0 {width} {height}">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        f'<path d="{boxes}" fill="black"/>',
        *(f'<circle cx="{x:.4f}" cy="{y:.4f}" r="{radius:.4f}" fill="black"/>' for x, y, radius in sheet.discs),
        *(f'<circle cx="{x:.4f}" cy="{y:.4f}" r="{radius:.4f}" {cut_style}/>' for x, y, radius in sheet.cuts),
        f'<text x="{sheet.caption_height:.4f}" y="{sheet.size[1] - sheet.caption_height:.4f}" fill="gray" '
        f'font-family="sans-serif" font-size="{sheet.caption_height:.4f}">{escape(sheet.caption)}</text>',
        "</svg>\n",
    ]
    return "\n".join(lines).encode()
