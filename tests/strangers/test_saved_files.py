import contextlib
import random
from pathlib import Path

import pytest

import rigcal
from rigcal.config.rig import read_rig

RELEASED = Path(__file__).parents[1] / "core" / "released"
RIG = """\
target:
  type: chessboard
  inner_corners: [7,5]
  square: 0.095
  size: [0.85, 0.61]
sensors:
  left:
    type: camera
    data: images/left
    intrinsics: {fx: 652.9, fy: 653.6, cx: 409.2, cy: 302.9, distortion: [-0.06, 0.09]}
"""


def read(folder, text, encoding="utf-8"):
    path = folder / "rig.yaml"
    path.write_bytes(text.encode(encoding))
    return read_rig(path).model_dump()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (RIG.replace("\n", "\r\n\r\n"), "utf-8-sig"),
        (RIG, "utf-16"),
        (RIG, "utf-16-be"),
        ("# café\n" + RIG, "cp1252"),
        ("My car\n" + RIG, "utf-8"),
        (f"```yaml\n{RIG}```\n", "utf-8"),
        (RIG.replace("  ", "\t"), "utf-8"),
        (RIG.replace(": ", ":\xa0"), "utf-8"),
        (RIG.replace("type: camera", "Type: CAMERA").replace("sensors", "Sensors"), "utf-8"),
        (RIG.replace("images/left", "images\\left"), "utf-8"),
    ],
)
def test_a_rig_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read(tmp_path, RIG)


@pytest.mark.parametrize("number", ["0.095", "[0.85, 0.61]", "652.9", "[-0.06, 0.09]"])
def test_decimal_commas_are_named(tmp_path, number):
    with pytest.raises(rigcal.InputError, match="Write decimals with a point"):
        read(tmp_path, RIG.replace(number, number.replace(".", ",")))


@pytest.mark.parametrize("name", ["no", "01", "2024-01-05", "1.10"])
def test_names_that_yaml_would_take_for_values_stay_text(tmp_path, name):
    rig = read(tmp_path, f"root: {name}\n" + RIG.replace("left:", f"{name}:").replace("images/left", name))
    assert (rig["root"], rig["sensors"][name]["data"]) == (name, tmp_path / name)


@pytest.mark.parametrize(
    ("name", "reader"),
    [("rig-format-1", read_rig), ("calibration-format-1", rigcal.load), ("windshield-format-1", rigcal.load)],
)
@pytest.mark.slow
def test_damaged_files_are_read_or_refused(tmp_path, name, reader):
    whole, path, rng, opened = (RELEASED / f"{name}.yaml").read_bytes(), tmp_path / "damaged.yaml", random.Random(0), 0
    for turn in range(300):
        at, insert = (
            rng.randrange(len(whole)),
            rng.choice([b"", b"-", b"e999", b"[", b"\xff", b"*a ", b": ", b"\n", b"0"]),
        )
        path.write_bytes(whole[:at] if turn % 4 == 0 else whole[:at] + insert + whole[at + rng.randrange(6) :])
        with contextlib.suppress(rigcal.InputError):
            reader(path)
            opened += 1
    assert 0 < opened < 300
