import cv2
import numpy as np
import pytest

from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.models.optics.stereo import essential_matrix, fundamental_matrix, rectify
from tests.optics.cameras import CAMERAS, SIZE

POINTS = np.random.default_rng(0).uniform((-8, -5, 25), (8, 5, 60), (50, 3))


def second_from_first(position, roll=0.01):
    return Transform.from_rotation_vector((0.02, -0.03, roll), position).inverse()


@pytest.mark.parametrize(
    ("first", "second", "position", "roll"),
    [
        ("standard", "complete", (0.3, 0.01, -0.02), 0.01),
        ("windshield", "standard", (-0.3, 0, 0.01), 0.01),
        ("fisheye", "omnidirectional", (0.01, 0.2, 0), 0.01),
        ("standard", "standard", (0.3, 0, 0), np.pi),
    ],
)
def test_rectified_points_lie_where_the_projections_say(first, second, position, roll):
    pose = second_from_first(position, roll)
    pair = rectify(CAMERAS[first], CAMERAS[second], pose)
    lifted = np.column_stack([pair.rectified_from_camera[0].apply(POINTS), np.ones(len(POINTS))])
    rectified = []
    for index, points in enumerate((POINTS, pose.apply(POINTS))):
        pixels = pair.cameras[index].project(points)
        rectified.append(
            pair.ideal.project(pair.rectified_from_camera[index].apply(pair.cameras[index].unproject(pixels)))
        )
        projected = lifted @ pair.projections[index].T
        np.testing.assert_allclose(rectified[-1], projected[:, :2] / projected[:, 2:], atol=0.05)
    across = 0 if pair.offset[1] else 1
    np.testing.assert_allclose(rectified[0][:, across], rectified[1][:, across], atol=0.05)
    assert bool(pair.offset[1]) == (position[1] > 0.1)
    assert pair.baseline == pytest.approx(np.linalg.norm(position))


def test_rectification_agrees_with_opencv_and_fills_the_image():
    camera, pose = CAMERAS["standard"], second_from_first((0.3, 0.01, -0.02))
    pair = rectify(camera, camera, pose)
    lens = camera.matrix, camera.distortion
    theirs = cv2.stereoRectify(*lens, *lens, SIZE, pose.rotation, pose.translation[:, None], alpha=0)
    for index in (0, 1):
        turn = pair.rectified_from_camera[index].rotation
        np.testing.assert_allclose(turn, theirs[index], atol=2e-3)
        tables = cv2.initUndistortRectifyMap(*lens, turn, pair.ideal.matrix, SIZE, cv2.CV_32FC1)
        np.testing.assert_allclose(pair.tables(index), tables, atol=0.01)
        assert camera.contains(np.stack(tables, axis=-1)).all()
    assert pair.ideal.fx == pytest.approx(theirs[2][0, 0], rel=0.03)
    assert pair.projections[1][0, 3] == pytest.approx(-pair.ideal.fx * pair.baseline)


def test_matches_obey_the_essential_and_the_fundamental_matrix():
    first, second, pose = CAMERAS["standard"], CAMERAS["fisheye"], second_from_first((0.3, 0.01, -0.02))
    moved = pose.apply(POINTS)
    np.testing.assert_allclose(((moved @ essential_matrix(pose)) * POINTS).sum(axis=1), 0, atol=1e-10)
    lines = POINTS @ first.matrix.T @ fundamental_matrix(first, second, pose).T
    np.testing.assert_allclose((moved @ second.matrix.T * lines).sum(axis=1), 0, atol=1e-8)


@pytest.mark.parametrize("pose", [Transform(), second_from_first((0, 0, 1)), Transform.from_rpy((0, 3, 0), (1, 0, 0))])
def test_cameras_that_are_no_pair_are_refused(pose):
    with pytest.raises(InputError, match="two cameras"):
        rectify(CAMERAS["standard"], CAMERAS["standard"], pose)
