"""Which square is which, on shades that are laid out by hand."""

import numpy as np
import pytest

from rigcal.config.targets import ChessboardSpec
from rigcal.registration.rig.pattern_placement import ScanShades, place_pattern
from rigcal.targets.making import make_board

SQUARE = 0.06
BOARD = make_board(ChessboardSpec(inner_corners=(6, 5), square=SQUARE))


def placed(margin, centre, drift=(0, 0), rows=(-1, 1), negative=False, ink_known=True):
    """Six scans whose lines span these shares of the outline's height, as a solve with this ``drift`` has them."""
    rng, half = np.random.default_rng(0), np.array(BOARD.pattern_size) / 2
    ink = BOARD.ink_with(np.array([0, 7])) if ink_known else None
    scans = []
    for _ in range(6):
        x, y = np.meshgrid(np.linspace(-1, 1, 90), np.linspace(*rows, 9))
        y = np.clip(y + rng.uniform(-0.1, 0.1) * (1 + x), -1, 1)
        xy = np.column_stack([x.ravel(), y.ravel()]) * (half + margin) + centre
        is_black = (np.abs(xy) < half).all(axis=1) & (((xy + half) // SQUARE).sum(axis=1) % 2 == negative)
        shades = 1 - is_black + rng.normal(0, 0.15, len(xy))
        scans.append(ScanShades(np.zeros((len(xy), 3)), shades, xy + drift, 2.0, np.array([1.0, 0]), ink))
    outline = np.r_[np.add(centre, drift), 0, 2 * (half + margin)]
    return place_pattern(scans, BOARD, outline, 0.05**2 * np.eye(2))


@pytest.mark.parametrize(
    "case",
    [
        {"margin": 0, "centre": (0, 0), "drift": (0, -0.2)},
        {"margin": 0.2, "centre": (0.18, 0), "drift": (-0.18, 0.06)},
        {"margin": 0.1, "centre": (0, 0), "drift": (0.06, 0), "negative": True},
        {"margin": 0.1, "centre": (0, 0.06), "drift": (0, -0.06), "rows": (-0.6, 0)},
    ],
    ids=["drifted", "far off centre", "a thermal camera", "only the colours tell"],
)
def test_the_right_square_wins(case):
    found = placed(**case)
    assert found.shift == pytest.approx(np.negative(case["drift"]), abs=SQUARE / 6)
    assert not found.doubts("lidar")


def test_where_no_line_crosses_the_rim_a_rival_is_named():
    found = placed(margin=0.1, centre=(0, 0.03), rows=(-0.2, 0.1), ink_known=False)
    (doubt,) = found.doubts("lidar")
    assert doubt.severity == "failure"
    assert "fits about as well" in doubt.message
