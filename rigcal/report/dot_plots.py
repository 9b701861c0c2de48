"""Rows of dots over named places, as SVG. The main job's report needs no more, and matplotlib is slow to load."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from rigcal.report.page import Picture

_WIDTH = 1100
_LEFT = 50
_LEGEND = 130
_ROW = 125
_PLOT = 85
_LABELS = 70
MAX_LABELS = 40
MAX_LABEL_LETTERS = 14
_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#17becf")

# By the name of each series, its value at some of the places.
Series = Mapping[str, Mapping[str, float]]


def dot_plots(places: Sequence[str], rows: Mapping[str, Series], caption: str) -> Picture:
    """``rows`` holds each plot under its title."""
    columns = {
        name: _LEFT + (index + 0.5) / len(places) * (_WIDTH - _LEFT - _LEGEND) for index, name in enumerate(places)
    }
    names = list(dict.fromkeys(name for series in rows.values() for name in series))
    parts = [
        f'<g transform="translate(0 {_ROW * index + 25})">{_plot(title, series, columns)}</g>'
        for index, (title, series) in enumerate(
            (title, {n: by_name.get(n, {}) for n in names}) for title, by_name in rows.items()
        )
    ]
    bottom = _ROW * len(rows)
    for name in places[:: len(places) // MAX_LABELS + 1]:
        placed = f'transform="translate({columns[name] + 4:.1f} {bottom}) rotate(-50)" text-anchor="end"'
        parts.append(f"<text {placed}>{_text(name[-MAX_LABEL_LETTERS:])}</text>")
    for index, name in enumerate(names):
        placed = f'x="{_WIDTH - _LEGEND + 12}" y="{30 + 16 * index}" fill="{_COLOURS[index % len(_COLOURS)]}"'
        parts.append(f"<text {placed}>&#9679; {_text(name)}</text>")
    size = f'width="{_WIDTH}" height="{bottom + _LABELS}" font-family="sans-serif" font-size="12"'
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{"".join(parts)}</svg>'
    return Picture(svg.encode(), "image/svg+xml", caption)


def _plot(title: str, series: Series, columns: Mapping[str, float]) -> str:
    values = [0.0, *(value for by_name in series.values() for value in by_name.values() if np.isfinite(value))]
    low, high = min(values), max(*values, 1e-9)

    def row(value: float) -> float:
        return _PLOT * (high - value) / (high - low)

    parts = [f'<text x="{_LEFT}" y="-10" font-weight="bold">{_text(title)}</text>']
    for value in sorted({low, 0, high}):
        parts.append(f'<path d="M{_LEFT} {row(value):.1f}H{_WIDTH - _LEGEND}" stroke="{"#ddd" if value else "#888"}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{row(value) + 4:.1f}" text-anchor="end">{value:.3g}</text>')
    for index, by_name in enumerate(series.values()):
        colour = _COLOURS[index % len(_COLOURS)]
        shown = [(columns[name], row(value)) for name, value in by_name.items() if np.isfinite(value)]
        parts += [f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>' for x, y in shown]
    return "".join(parts)


def _text(name: str) -> str:
    return escape("".join(letter if letter.isprintable() else "?" for letter in name))
