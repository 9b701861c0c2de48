"""OCamCalib's calib_results.txt. Import only."""

import numpy as np

from rigcal.errors import InputError
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.source import ImportedFile, numbers
from rigcal.geometry.transform import Transform
from rigcal.models.optics.models import make_camera


def read(source: ImportedFile) -> Fragment | None:
    if "direct mapping function" not in source.text[:1000].lower():
        return None
    lines = [line for line in source.text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    if len(lines) != 5:
        raise InputError(f"OCamCalib's results have five lines of numbers, not {len(lines)}. Check that it is whole.")
    count, *polynomial = numbers(lines[0], "the direct polynomial")
    (row, column), (c, d, e) = numbers(lines[2], "center", 2), numbers(lines[3], "affine parameters", 3)
    height, width = numbers(lines[4], "image size", 2)
    if count != len(polynomial) or count < 2 or polynomial[0] >= 0 or not c > abs(d * e):
        raise InputError("the polynomial or the affine parameters are not as OCamCalib writes them. Export them again.")
    if polynomial[1] or any(polynomial[5:]):
        raise InputError("rigcal lacks OCamCalib models of a degree above 4, or with a linear term. Use degree 4.")
    focal = -polynomial[0]
    a2, a3, a4 = [*polynomial, 0, 0, 0][2:5] * focal ** np.arange(2, 5) / polynomial[0]
    # Its affine map is (u, v) = (x + e y, d x + c y). That is rigcal's, after a slight turn about the optical axis.
    camera_from_toolbox = Transform.from_rpy((0, 0, np.arctan2(d, c)))
    (along_u, skew), (_, along_v) = np.array([[1, e], [d, c]]) @ camera_from_toolbox.rotation[:2, :2].T
    coefficients = a2, a3, a4, skew / along_u
    camera = make_camera(
        "omnidirectional", (width, height), focal * along_u, focal * along_v, column, row, coefficients
    )
    name = source.path.stem
    return Fragment(
        [Link(name, f"{name}_ocamcalib", camera_from_toolbox, reversible=True)] if d else [], {name: camera}
    )
