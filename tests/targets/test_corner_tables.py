import warnings
from contextlib import suppress

import numpy as np
import pytest

from benchmarks.photographs import Shot
from benchmarks.prints import CHESSBOARD
from rigcal.config.targets import ChessboardSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.targets.corner_tables import is_corner_table, read_corner_table
from rigcal.targets.making import make_board

PIXELS = Shot().project(make_board(CHESSBOARD).points).round(3)


def table(ids=range(54), pixels=PIXELS):
    return "view,corner,u,v\n" + "".join(f"007,{i},{u},{v}\n" for i, (u, v) in zip(ids, pixels, strict=False))


def vnl():
    rows = [f"b.jpg {u} {v} {-1 if i == 3 else 0}\n" for i, (u, v) in enumerate(PIXELS)]
    return "## made by mrgingham\n# filename x y level\na.jpg - - -\n" + "".join(rows)


def read(folder, text, name="corners.csv", spec=CHESSBOARD, size=(640, 480), encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
    assert is_corner_table(folder / name)
    return read_corner_table(folder / name, spec, size)


def test_a_partial_view_from_a_european_spreadsheet(tmp_path):
    text = "Corners\r\n" + table(range(53, 20, -1), PIXELS[::-1]).upper().replace(",", ";").replace(".", ",")
    seen = read(tmp_path, text, "corners.CSV", encoding="utf-16")["007"]
    assert seen.ids.tolist() == list(range(21, 54))
    assert np.array_equal(seen.pixels, PIXELS[21:])


def test_vnl_leaves_out_failed_images_and_ignored_corners(tmp_path):
    ((label, seen),) = read(tmp_path, vnl(), "corners.vnl").items()
    assert label == "b.jpg"
    assert seen.ids.tolist() == [0, 1, 2, *range(4, 54)]
    assert np.array_equal(seen.pixels, PIXELS[seen.ids])


def test_rows_counted_from_the_bottom_are_reversed(tmp_path):
    with pytest.warns(RigcalWarning, match="from behind"):
        seen = read(tmp_path, table(np.arange(54).reshape(6, 9)[::-1].ravel()))["007"]
    assert np.array_equal(seen.pixels, PIXELS[seen.ids])


@pytest.mark.parametrize(
    ("text", "settings", "cure"),
    [
        (table(range(1, 55)), {}, "from 0, not 1"),
        (table() + "007,5,100,100\n", {}, "line 56: view 007 has corner 5 twice"),
        (table() + "8,5,left,100\n", {}, "line 56: 'u' must be a number"),
        (table([]), {}, "no view has"),
        ("a,b\n1,2\n", {}, "view, corner, u, v"),
        (table(), {"size": None}, "Add image_size"),
        (table(), {"size": (320, 240)}, "outside image_size"),
        (table(), {"spec": ChessboardSpec(inner_corners=(6, 9), square=0.06)}, "inner_corners: [9, 6]"),
        (table(), {"spec": ChessboardSpec(inner_corners=(10, 7), square=0.06)}, "inner_corners: [9, 6]"),
        (vnl(), {"name": "a.vnl", "spec": ChessboardSpec(inner_corners=(7, 7), square=0.06)}, "has 54 corners"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_table_is_refused_with_the_cure(tmp_path, text, settings, cure):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, text, **settings)
    assert cure in str(refusal.value)


@pytest.mark.parametrize(("text", "name"), [(table(), "a.csv"), (vnl(), "a.vnl")], ids=["csv", "vnl"])
def test_damage_gives_sound_corners_or_a_refusal(tmp_path, text, name):
    random = np.random.default_rng(0)
    for _ in range(100):
        damaged = bytearray(text.encode())[: random.integers(20, 2 * len(text))]
        for place in random.integers(0, len(damaged), 2):
            damaged[place] = random.choice(list(b'0919,.-e \n"\xff'))
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RigcalWarning)
            for seen in read(tmp_path, damaged, name).values():
                assert np.isfinite(seen.pixels).all()
                assert set(seen.ids) <= set(range(54))


def test_mrginghams_own_file(data):
    spec = ChessboardSpec(inner_corners=(7, 7), square=0.025)
    views = read_corner_table(data / "corner-files/photonvision_picam640_corners.vnl", spec, (640, 480))
    assert [len(seen.ids) for seen in views.values()] == [49] * 8
