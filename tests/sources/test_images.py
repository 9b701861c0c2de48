import unicodedata

import cv2
import numpy as np
import PIL.Image
import pytest

from rigcal.config.sensors import CameraSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.sensors.cameras.images import read_image, to_colour8, to_grey8
from rigcal.sensors.plugins import open_camera
from tests.sources.helpers import survive_damage

PICTURE = np.random.default_rng(0).integers(256, size=(24, 32, 3), dtype=np.uint8)


def save(path, image=PICTURE):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix.lower(), image)[1].tobytes())
    return path


def names(data):
    return [sample.name for sample in open_camera(CameraSpec(data=data)).samples()]


def test_a_folder_as_people_leave_it(tmp_path):
    folder = tmp_path / unicodedata.normalize("NFD", "caméra [1]")
    for name in ("p10.png", "p2.PNG", "p1.JPG"):
        save(folder / name)
    for name in ("Thumbs.db", "._p2.PNG", ".DS_Store", "notes.txt"):
        (folder / name).write_bytes(b"junk")
    assert names(tmp_path / "caméra [1]") == ["p1.JPG", "p2.PNG", "p10.png"]
    assert names(folder / "*.png") == ["p2.PNG", "p10.png"]
    assert names(folder / "p1.JPG") == ["p1.JPG"]


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    save(tmp_path / "1/left.png")
    save(tmp_path / "2/left.png")
    assert names(tmp_path / "*/left.png") == ["1/left.png", "2/left.png"]


@pytest.mark.parametrize(("data", "message"), [("absent", "no such file"), ("*.png", "found no"), (".", "found no")])
def test_nothing_there(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        names(tmp_path / data)


def test_sixteen_bits_are_kept_and_stretched_for_detectors(tmp_path):
    thermal = (29_000 + PICTURE[..., 0].astype(np.uint16) * 2).astype(np.uint16)
    image = read_image(save(tmp_path / "a.png", thermal))
    assert np.array_equal(image, thermal)
    assert np.ptp(to_grey8(image)) == 255
    assert np.abs(to_colour8(PICTURE.astype(np.uint16) * 16).astype(int) - PICTURE).max() <= 1


def test_exif_rotation_is_ignored_unless_asked_for(tmp_path):
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    PIL.Image.fromarray(PICTURE).save(tmp_path / "a.jpg", exif=exif)
    assert open_camera(CameraSpec(data=tmp_path)).read(0).shape == (24, 32, 3)
    assert open_camera(CameraSpec(data=tmp_path, options={"exif_rotation": True})).read(0).shape == (32, 24, 3)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_a_cut_off_file_among_many_is_named_and_skipped(tmp_path, suffix):
    save(tmp_path / f"1{suffix}")
    (tmp_path / f"0{suffix}").write_bytes((tmp_path / f"1{suffix}").read_bytes()[:-400])
    with pytest.warns(RigcalWarning, match=f"0{suffix}"):
        assert [index for index, _ in open_camera(CameraSpec(data=tmp_path)).stream()] == [1]


@pytest.mark.parametrize("suffix", [".png", ".pgm"])
def test_a_huge_size_is_refused_before_decoding(tmp_path, suffix):
    png = save(tmp_path / "a.png").read_bytes()
    claim = png[:16] + (30_000).to_bytes(4) * 2 + png[24:] if suffix == ".png" else b"P5 30000 30000 255\n"
    (tmp_path / f"a{suffix}").write_bytes(claim)
    with pytest.raises(InputError, match="limit"):
        read_image(tmp_path / f"a{suffix}")


@pytest.mark.filterwarnings("ignore:::PIL")
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp"])
def test_damaged_images(tmp_path, suffix):
    survive_damage(save(tmp_path / f"a{suffix}"), read_image, 20)
