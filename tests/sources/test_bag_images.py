"""Images in bags: formats, planar YUV and video.

streams/ holds 24 frames of 96 x 64, in which a white bar moves four pixels a frame. FFmpeg encoded them with
``keyint=8:scenecut=0:bframes=2:b-adapt=0:aud=1``; the H.265 stream has open groups of pictures.
"""

import pickle
import re
from pathlib import Path

import cv2
import numpy as np
import pytest

from benchmarks.camera_bags import waved_board, write_camera_rig
from rigcal.config.rig import read_rig
from rigcal.config.sensors import CameraSpec
from rigcal.errors import InputError, RigcalWarning
from rigcal.sensors.plugins import open_camera
from rigcal.simulation.recording_bags import Message, camera_info_message, image_message, stamped, write_bag
from rigcal.workflows.detection.observe import observe
from tests.sources.bag_messages import START
from tests.sources.helpers import survive_damage

COMPRESSED = "sensor_msgs/CompressedImage"
RED = np.full((8, 8, 3), (0, 0, 255), np.uint8)


def camera(folder, *messages, topic=None):
    write_bag(folder / "a.bag", messages)
    return open_camera(CameraSpec(data=folder / "a.bag", topic=topic))


def compressed(folder, form, image):
    return camera(folder, stamped("/cam", COMPRESSED, START, format=form, data=cv2.imencode(".png", image)[1].ravel()))


@pytest.mark.parametrize(
    ("form", "stored"),
    [
        ("png", RED),
        ("rgb8; png compressed bgr8", RED),
        ("rgb8; png compressed rgb8", RED[..., ::-1]),
        ("bgr8; png compressed rgb8", RED[..., ::-1]),
        ("bayer_rggb8; png compressed bgr8", RED),
        ("bayer_rggb8; png compressed ", np.tile(np.uint8([[255, 0], [0, 0]]), (4, 4))),
    ],
)
def test_the_format_says_what_was_stored(tmp_path, form, stored):
    assert compressed(tmp_path, form, stored).read(0)[4, 4].tolist() == [0, 0, 255]


def test_a_bayer_image_that_was_stored_as_grey_stays_grey(tmp_path):
    grey = np.random.default_rng(0).integers(256, size=(8, 8), dtype=np.uint8)
    assert np.array_equal(compressed(tmp_path, "bayer_rggb8; png compressed mono8", grey).read(0), grey)


@pytest.mark.parametrize("form", ["av1", "16UC1; compressedDepth png"])
def test_a_format_that_is_not_read_is_not_called_damaged(tmp_path, form):
    with pytest.raises(InputError, match=f"the format '{form}' is not read"):
        compressed(tmp_path, form, RED).read(0)


@pytest.mark.parametrize("padding", [0, 4])
@pytest.mark.parametrize("encoding", ["nv12", "nv21", "i420"])
def test_planar_yuv(tmp_path, encoding, padding):
    # Red is (81, 90, 240) in BT.601.
    rows = {"nv12": [[90, 240] * 4] * 4, "nv21": [[240, 90] * 4] * 4, "i420": [[90] * 4] * 4 + [[240] * 4] * 4}[
        encoding
    ]
    planes = [np.pad(plane, ((0, 0), (0, padding * len(plane[0]) // 8))).ravel() for plane in ([[81] * 8] * 8, rows)]
    layout = {"height": 8, "width": 8, "step": 8 + padding, "encoding": encoding, "data": np.concatenate(planes)}
    assert cv2.absdiff(camera(tmp_path, stamped("/cam", "sensor_msgs/Image", START, **layout)).read(0), RED).max() <= 1


def pictures(codec):
    stream = (Path(__file__).parent / "streams" / f"bar.{codec}").read_bytes()
    delimiter = b"\0\0\0\1" + (b"\x09" if codec == "h264" else b"\x46")
    return [delimiter + picture for picture in stream.split(delimiter)[1:]]


def video(codec, contents, kind=COMPRESSED):
    for index, content in enumerate(contents):
        time, fields = START + index, {"format": codec, "encoding": codec, "data": np.frombuffer(content, np.uint8)}
        message = stamped("/cam", kind, time, **fields)
        yield Message("/cam", kind, time, {**message.fields, "timestamp": message.fields["header"]["stamp"]})


def bar(image):
    assert image.shape == (64, 96, 3)
    return int(image.reshape(64, 24, -1).mean(axis=(0, 2)).argmax())


@pytest.mark.parametrize(
    "kind", [COMPRESSED, "foxglove_msgs/CompressedVideo", "ffmpeg_image_transport_msgs/FFMPEGPacket"]
)
@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_video_frames_come_in_any_order(tmp_path, codec, kind):
    source = camera(tmp_path, *video(codec, pictures(codec), kind))
    assert [sample.host_time - START for sample in source.samples()] == list(range(24))
    assert [bar(image) for _, image in source.stream()] == list(range(24))
    order = np.random.default_rng(0).permutation(24).tolist()
    elsewhere = pickle.loads(pickle.dumps(source))
    assert [bar(elsewhere.read(index)) for index in order] == order


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_a_video_that_was_joined_between_key_frames(tmp_path, codec):
    with pytest.warns(RigcalWarning, match="5 frames depend on a key frame"):
        source = camera(tmp_path, *list(video(codec, pictures(codec)))[3:])
    assert [bar(image) for _, image in source.stream()] == list(range(8, 24))
    assert source.samples()[0].host_time == START + 8


def test_parameter_sets_that_come_once_in_a_message_of_their_own(tmp_path):
    sets = re.compile(b"\0\0\1[\x67\x68].*?(?=\0\0\1)", re.DOTALL)
    contents = [b"".join(sets.findall(pictures("h264")[0])), *(sets.sub(b"", own) for own in pictures("h264"))]
    source = camera(tmp_path, *video("h264", contents))
    assert (len(source.samples()), bar(source.read(20))) == (24, 20)
    survive_damage(tmp_path / "a.bag", lambda path: list(open_camera(CameraSpec(data=path)).stream()), 20)


def test_a_lost_message_is_named_and_the_next_key_frame_mends_it(tmp_path):
    messages = list(video("h264", pictures("h264")))
    with pytest.warns(RigcalWarning, match="missing at 1 places, first before frame 4"):
        source = camera(tmp_path, *messages[:4], *messages[5:])
    assert (bar(source.read(9)), source.samples()[9].host_time) == (10, START + 10)


@pytest.mark.slow
def test_a_long_bag_gives_no_more_views_than_a_video(tmp_path):
    seen = observe(read_rig(write_camera_rig(tmp_path, waved_board(10), 70)), cache=False)
    assert 8 <= len(seen.views) <= 10


def test_a_video_with_no_key_frame(tmp_path):
    with pytest.raises(InputError, match="no key frame"):
        camera(tmp_path, *video("h264", pictures("h264")[1:5]))


def test_camera_info_is_tied_by_its_frame(tmp_path):
    def info(topic, frame, focal):
        message = camera_info_message(topic, START, (8, 8), np.array([[focal, 0, 4], [0, focal, 4], [0, 0, 1]]), [])
        message.fields["header"]["frame_id"] = frame
        return message

    images = {"/rig/a": "a", "/rig/b": "b", "/far/image": "far", "/left/image": "left", "/right/image": "right"}
    infos = [
        ("/rig/b_info", "b", 20),
        ("/infos/far", "far", 30),
        ("/left/info", "left", 40),
        ("/right/info", "left", 50),
    ]
    messages = [image_message(topic, START, RED, frame) for topic, frame in images.items()]
    write_bag(tmp_path / "a", [*messages, *(info(*own) for own in infos)])
    lenses = [open_camera(CameraSpec(data=tmp_path / "a", topic=topic)).intrinsics() for topic in images]
    assert [lens and lens.fx for lens in lenses] == [None, 20, 30, 40, 50]
