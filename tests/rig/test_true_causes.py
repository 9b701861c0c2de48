"""A refusal names its true cause first, and an accusation is tested against the rest of the recording."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

import rigcal
from benchmarks.photographs import Shot
from benchmarks.prints import CHESSBOARD, photograph
from rigcal.config.targets import ChessboardSpec
from rigcal.errors import RigcalWarning
from rigcal.geometry.transform import Transform
from rigcal.registration.intrinsics import advice
from rigcal.registration.rig.background import Background
from rigcal.registration.rig.knocks import Knock
from rigcal.registration.rig.model import RigModel
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.rigs import camera_and_lidar
from rigcal.targets.in_images.detect import find_board_in_image
from rigcal.targets.observations import View
from tests.rig.helpers import edited, record, report

pytestmark = pytest.mark.slow


def doubts(rig):
    return [one for one in rigcal.calibrate(rig, force=True).verdict.worst_first if one.severity != "note"]


def recording(data, name):
    if not (data / name / "rig.yaml").exists():
        pytest.skip(f"needs the recording {name}")
    return data / name / "rig.yaml"


@pytest.mark.parametrize(
    ("degrees", "code", "words"),
    [
        ({"lidar": 0, "camera": 0}, "disagreement", "no knock"),
        ({"lidar": 0, "camera": 2}, "moved_during_recording", "'camera' moved"),
        ({"lidar": 0}, "moved_during_recording", "'camera' moved"),
        ({"camera": 0}, "moved_during_recording", "'lidar' moved"),
        ({"lidar": 9, "camera": 2}, "moved_during_recording", "either may be"),
        ({}, "moved_during_recording", "either may be"),
    ],
)
def test_the_backgrounds_say_who_was_knocked(degrees, code, words):
    angles, sensors = {name: np.radians(angle) for name, angle in degrees.items()}, ["camera", "lidar"]
    finding = Knock("lidar", "7", None, np.radians(2)).against_the_room(angles, sensors).finding(sensors)
    assert finding.code == code
    assert words in finding.message


@pytest.mark.parametrize("degrees", [0, 0.5])
def test_a_cameras_background_shows_its_turn_past_a_bonnet_and_a_board(degrees):
    rng, camera = np.random.default_rng(0), rigcal.make_camera("standard", (640, 400), 500, 500, 320, 200)
    room, board = (cv2.GaussianBlur(rng.integers(0, 256, (400, 640), np.uint8), (0, 0), 1.2) for _ in range(2))
    matrix = np.array([[500, 0, 320], [0, 500, 200], [0, 0, 1.0]])
    homography = matrix @ Transform.from_rpy((0, np.radians(degrees), 0)).rotation @ np.linalg.inv(matrix)

    def image(view, _):
        shown = cv2.warpPerspective(room, homography, (640, 400)) if int(view) > 1 else room.copy()
        left = (20, 300, 130, 420)[int(view)]
        shown[200:], shown[20:170, left : left + 200] = room[200:], board[:150, :200]
        return shown

    model = RigModel([], {"camera": Transform()}, {"camera": camera}, [], {}, {}, {})
    views = [View(str(number), 0, {"camera": None}) for number in range(4)]
    # The second pair is the inner one, so the board's two moves differ.
    angles = Background(image, lambda *_: None).angles(model, views[:2], views[2:])
    assert np.degrees(angles["camera"]) == pytest.approx(degrees, abs=0.03)


def test_a_board_that_moved_between_the_exposures(tmp_path):
    rig, rng = camera_and_lidar(3), np.random.default_rng(0)
    capture = simulate(rig, 12, seed=3)
    for view in capture.views:
        later = Transform.from_rpy((0, 0, 0), rng.normal(0, 0.02, 3)) @ view.world_from_board
        scene = capture.scene.with_shapes([capture.boards[0].shape(later)])
        view.scans["lidar"] = rig.lidars["lidar"].scan(scene, rig.mounts["lidar"], rng)
    assert doubts(write_capture(capture, tmp_path))[0].code == "board_moved"


def test_a_board_that_is_carried_about_is_no_knock(data):
    assert [one.code for one in doubts(recording(data, "walking-board"))] == ["board_moved"]


def test_sharpened_images_show_their_board(data):
    spec, folder = ChessboardSpec(inner_corners=(8, 7), square=0.05), recording(data, "one-pose-sharpened").parent
    found = [find_board_in_image(cv2.imread(str(file)), spec) for file in (folder / "images").iterdir()]
    assert [len(seen.ids) >= 55 for seen in found] == [True] * 13


def test_one_pose_is_not_blamed_on_the_lens(tmp_path):
    path = record(tmp_path, views=8, one_pose=True)[1]
    path = edited(path, lambda rig: rig["sensors"]["camera"]["intrinsics"].update(distortion=[0.3, 0, 0.03, 0.03, 0]))
    with pytest.raises(rigcal.UntrustworthyError, match=r"trusted.\n  The 8 views .* one board pose"):
        rigcal.calibrate(path)


def test_one_tag_on_a_board(data):
    result = rigcal.calibrate(recording(data, "one-tag"))
    assert result.transform("lidar", "camera").translation == pytest.approx([0.795, 0.09, -0.4], abs=0.02)


def test_names_that_do_not_pair(tmp_path):
    _, path = record(tmp_path, views=6, rename={f"00{number}": f"10{number}" for number in range(1, 6)})
    with pytest.raises(rigcal.UntrustworthyError, match=r"trusted.\n  The files of lidar do not pair.* 101\.pcd"):
        rigcal.calibrate(path)


def test_identical_boards_in_one_image():
    image = photograph("chessboard", Shot())
    rig = {"target": CHESSBOARD.model_dump(), "sensors": {"a": {"type": "camera", "data": [np.hstack([image] * 2)]}}}
    with pytest.raises(rigcal.UntrustworthyError, match=r"trusted.\n  The images of a show .* more than once"):
        rigcal.calibrate(rig)


@pytest.fixture
def camera_to_fit(tmp_path):
    camera = SimulatedCamera(plain_lens(np.random.default_rng(0)), known=False)
    return record(tmp_path, camera_and_lidar(0, camera=camera), views=6)[1]


def test_a_suggested_pose_far_outside_the_image_is_drawn(camera_to_fit, tmp_path, monkeypatch):
    near = advice.NextPose
    monkeypatch.setattr(advice, "NextPose", lambda *given: replace(near(*given), outline=np.full((4, 2), 1e8)))
    rigcal.calibrate(camera_to_fit, tmp_path, force=True)
    assert report(tmp_path)["cameras"]["camera"]["next_poses"]
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()


def test_a_picture_that_fails_does_not_cost_the_calibration(camera_to_fit, tmp_path, monkeypatch):
    for name in ("report.camera_pictures.mean_field", "workflows.route.board_pictures.stack_picture"):
        monkeypatch.setattr(f"rigcal.{name}", lambda *_: 1 / 0)
    with pytest.warns(RigcalWarning, match="could not be drawn"):
        rigcal.calibrate(camera_to_fit, tmp_path, force=True)
    assert (tmp_path / "calibration.yaml").exists()
    assert (tmp_path / "report.html").read_text().count("could not be drawn") >= 2
