"""The manual's table of nuisance parameters says what the code uses."""

import re
from pathlib import Path

import numpy as np
import pytest

from rigcal.registration.problem import nuisances

PAGE = Path(__file__).parents[2] / "docs" / "formulation.md"
UNITS = {"deg": np.radians(1), "%": 0.01, "mm": 1e-3, "ms": 1e-3, "mrad": 1e-3, "s": 1, "m/s²": 1}


def sizes_in(cell):
    """'0.3, 0.25 deg; 2 mm a metre' is three sizes. What follows a unit only says what it is for."""
    sizes = []
    for part in cell.split(";"):
        numbers, unit = re.match(r" ?([\d., ]+?) ?(%|[a-z/²]+)", part).groups()
        sizes += [float(number) * UNITS[unit] for number in numbers.split(",")]
    return sizes


def test_the_table_and_the_module_agree():
    section = PAGE.read_text().split("## Nuisance parameters\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \| .+ \| .+ \|$", section, re.MULTILINE)
    assert sorted(name for name, _ in rows) == sorted(name for name in vars(nuisances) if name.isupper())
    for name, cell in rows:
        assert sizes_in(cell) == pytest.approx(np.ravel(getattr(nuisances, name)).tolist()), name
