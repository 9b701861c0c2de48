import copy
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import cv2
import numpy as np
import pytest

from benchmarks.photographs import Shot
from benchmarks.prints import CHESSBOARD, photograph
from rigcal.config.sensors import CameraSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.sensors.cameras.video import VideoFile
from rigcal.sensors.plugins import open_camera
from rigcal.targets.frame_choice import choose_frames, sharpness
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage

POINTS = make_board(CHESSBOARD).points


def write_video(path, codec):
    """Each frame's brightness is five times its index."""
    writer = cv2.VideoWriter(str(path), cv2.CAP_FFMPEG, cv2.VideoWriter.fourcc(*codec), 25, (64, 48))
    for index in range(40):
        writer.write(np.full((48, 64, 3), 5 * index, np.uint8))
    writer.release()
    return path


@pytest.mark.parametrize(("name", "codec"), [("a.MP4", "mp4v"), ("é 100%d.avi", "MJPG"), ("a.mkv", "FFV1")])
def test_frames_are_read_in_any_order_by_threads(tmp_path, name, codec):
    write_video(tmp_path / f"new{name[-4:].lower()}", codec).rename(tmp_path / name)
    video = open_camera(CameraSpec(data=tmp_path / name))
    assert [sample.name for sample in video.samples()] == [str(index) for index in range(40)]
    levels = [image.mean() for _, image in video.stream()]
    assert np.allclose(levels, 5 * np.arange(40), atol=4.5)
    assert copy.deepcopy(video).read(7).mean() == levels[7]
    order = np.random.default_rng(0).permutation(40).tolist()
    with ThreadPoolExecutor(3) as pool:
        assert [image.mean() for image in pool.map(video.read, order)] == [levels[index] for index in order]


def test_sixteen_bits_survive(tmp_path):
    frame = 30_000 + np.arange(48 * 64, dtype=np.uint16).reshape(48, 64)
    settings = [cv2.VIDEOWRITER_PROP_DEPTH, cv2.CV_16U, cv2.VIDEOWRITER_PROP_IS_COLOR, 0]
    writer = cv2.VideoWriter(
        str(tmp_path / "a.mkv"), cv2.CAP_FFMPEG, cv2.VideoWriter.fourcc(*"FFV1"), 9, (64, 48), settings
    )
    writer.write(frame)
    writer.release()
    assert np.array_equal(VideoFile(CameraSpec(data=tmp_path)).read(0), frame)


def test_a_video_without_its_end_is_refused(tmp_path):
    path = write_video(tmp_path / "a.mp4", "mp4v")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"a\.mp4: not a readable video"):
        VideoFile(CameraSpec(data=path))


def test_damage_gives_frames_or_a_refusal(tmp_path):
    path, random = write_video(tmp_path / "a.avi", "MJPG"), np.random.default_rng(0)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(20):
        damaged = whole[: random.integers(100, 2 * len(whole))].copy()
        damaged[random.integers(0, len(damaged), 30)] = random.integers(0, 256, 30)
        path.write_bytes(damaged.tobytes())
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RigcalWarning)
            assert all(image.ndim == 3 for _, image in VideoFile(CameraSpec(data=path)).stream())


def seen_at(x):
    return BoardInImage(np.arange(len(POINTS)), Shot(translation=(x, 0, 1)).project(POINTS))


def test_sharpness_sees_a_smear_in_one_direction_and_ignores_exposure():
    image, seen = photograph("chessboard", Shot()), seen_at(0)
    assert sharpness(image // 3, seen) == pytest.approx(sharpness(image, seen), rel=0.05)
    for smear in ((9, 1), (1, 9)):
        assert sharpness(cv2.blur(image, smear), seen) < 0.55 * sharpness(image, seen)


def test_a_long_rest_counts_once_and_blurred_frames_not_at_all():
    places = [0.0] * 50 + list(np.linspace(0.02, 0.6, 30))
    frames = [
        {"left": (seen_at(x), 0.3), "right": (seen_at(x - 0.2), 0.1 if i % 2 else 0.3)} for i, x in enumerate(places)
    ]
    chosen = choose_frames([*frames, {}], most=8)
    assert len(chosen) == 8
    assert sum(index < 50 for index in chosen) == 1
    assert all(index % 2 == 0 for index in chosen)
    assert np.diff([places[index] for index in chosen] + [0.6]).max() < 0.15


def test_a_camera_that_seldom_sees_the_board_gets_its_frames():
    frames = [{"front": (seen_at(x), 0.3)} for x in np.linspace(0, 0.5, 100)] + [{"rear": (seen_at(0), 0.1)}]
    assert 100 in choose_frames(frames, most=5)
    assert choose_frames([{}, {}]) == []
