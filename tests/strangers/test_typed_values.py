"""rig.yaml as people type it."""

import pytest

from rigcal.config.rig import read_rig
from rigcal.errors import InputError

TYPED = """
target: {type: chessboard, inner_corners: COUNTS, square: SQUARE, size: SIZE}
sensors:
  lidar:
    type: lidar
    data: DATA
  camera: {type: camera, data: left, image_size: PIXELS, guess: {translation: [SHIFT, 0, 0], rpy_deg: [0, 0, YAW]}}
base_link: {x: SHIFT, yaw_deg: YAW}
"""
PLAIN = {"COUNTS": "[8, 5]", "SQUARE": "0.0254", "SIZE": "[0.85, 0.61]", "PIXELS": "[1280, 800]", "DATA": "scans"}
PLAIN |= {"SHIFT": "-0.1", "YAW": "45"}


def read(folder, text=TYPED, **typed):
    for key, value in (PLAIN | typed).items():
        text = text.replace(key, value)
    (folder / "rig.yaml").write_text(text)
    return read_rig(folder / "rig.yaml")


@pytest.mark.parametrize(
    ("key", "spellings"),
    [
        ("COUNTS", ["8x5", "8 X 5", "8\N{MULTIPLICATION SIGN}5", "[8x5]", "8 by 5", "[08, 05]"]),
        ("SQUARE", ["25.4 mm", "2.54cm", "1 in", "1inch", "0.0254 M", "25.4 millimetres", "2.54e1mm"]),
        ("SIZE", ["850x610 mm", "85 cm x 610 mm", "0.85x0.61", "[850 mm, 61cm]", "850mmx610mm"]),
        ("PIXELS", ["1280x800", "1280 x 800 px", "[01280, 0800]"]),
        ("SHIFT", ["-10cm", "-100 mm"]),
        ("YAW", ["045", "+045", "45 deg", "45\N{DEGREE SIGN}", "045.0"]),
    ],
)
def test_a_value_is_read_as_meant(tmp_path, key, spellings):
    for spelling in spellings:
        assert read(tmp_path, **{key: spelling}).model_dump() == read(tmp_path).model_dump(), spelling


def test_oblong_squares_and_radians(tmp_path):
    rig = read(tmp_path, SQUARE="25x24.5 mm", YAW="0.5 rad")
    assert rig.target[0].square_sides == (0.025, 0.0245)
    assert rig.base_link.yaw_deg == pytest.approx(28.648, abs=1e-3)


@pytest.mark.parametrize(
    ("key", "spelling", "cure"),
    [
        ("DATA", "*.pcd", r"quotes: '\*\.pcd'"),
        ("DATA", "**/scan.pcd  # all", r"quotes: '\*\*/scan\.pcd'"),
        ("DATA", "*_full", r"quotes: '\*_full'"),
        ("DATA", "[0-9]*.pcd", r"quotes: '\[0-9\]\*\.pcd'"),
        ("DATA", r'"C:\Users\scans"', "single quotes"),
        ("SQUARE", "25 deg", "Use m, cm, mm"),
        ("SQUARE", "'2,5 cm'", "with a point"),
        ("SIZE", "850x610", "millimetres"),
        ("YAW", "1:30", "1:30"),
        ("COUNTS", "8x5 mm", "inner_corners"),
    ],
)
def test_what_is_not_read_gets_its_cure(tmp_path, key, spelling, cure):
    with pytest.raises(InputError, match=cure):
        read(tmp_path, **{key: spelling})


def test_the_space_that_a_removed_hash_leaves_before_the_first_key(tmp_path):
    assert read(tmp_path, "# My rig.\n\n " + TYPED.lstrip()).target[0].inner_corners == (8, 5)
