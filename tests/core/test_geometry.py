import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rigcal import FrameTree, InputError, Joint, Transform
from rigcal.geometry.transform import BODY_FROM_OPTICAL, kabsch, local_coordinates, retract


def random_transform(rng):
    return Transform.from_parts(Rotation.random(random_state=rng).as_matrix(), rng.normal(size=3))


def test_names_compose_as_they_read():
    a_from_b, b_from_c = Transform.from_rpy((0, 0, np.pi / 2), (1, 0, 0)), Transform.from_rpy((0, 0, 0), (2, 0, 0))
    assert (a_from_b @ b_from_c).apply([0, 0, 0]) == pytest.approx([1, 2, 0])
    assert (a_from_b.inverse() @ a_from_b).matrix == pytest.approx(np.eye(4))
    assert BODY_FROM_OPTICAL.rpy == pytest.approx([-np.pi / 2, 0, -np.pi / 2])


@pytest.mark.parametrize("pitch", [0.3, np.pi / 2, -np.pi / 2, np.pi / 2 - 1e-9, np.pi / 2 - 1e-13])
def test_roll_pitch_and_yaw_give_the_rotation_back_at_gimbal_lock(pitch):
    pose = Transform.from_rpy((0.7, pitch, -2.1))
    assert np.abs(Transform.from_rpy(pose.rpy).matrix - pose.matrix).max() < 1e-11


@pytest.mark.parametrize(
    "matrix",
    [np.eye(3), 2 * np.eye(4)[:3], np.diag([1, 1, -1, 1]), np.full((4, 4), np.nan), np.eye(4) + np.eye(4, k=-3)],
)
def test_what_is_no_rigid_transform_is_refused(matrix):
    with pytest.raises(InputError):
        Transform(matrix)


def test_matched_points_on_a_plane_give_no_mirror():
    rng = np.random.default_rng(0)
    for _ in range(10):
        truth, points = random_transform(rng), rng.normal(size=(5, 3)) * (1, 1, 0)
        assert kabsch(truth.apply(points), points).matrix == pytest.approx(truth.matrix)


@pytest.fixture
def tree():
    rng = np.random.default_rng(1)
    parents = {"a": "root", "b": "a", "c": "root", "d": "c"}
    spread = 1e-3 * rng.normal(size=(24, 24))
    return FrameTree(
        "root", {name: Joint(up, random_transform(rng)) for name, up in parents.items()}, spread @ spread.T
    )


@pytest.mark.slow
def test_the_covariance_along_a_chain_is_that_of_sampled_trees(tree):
    steps = []
    for draw in np.random.default_rng(2).multivariate_normal(np.zeros(24), tree.joint_covariance, 1000):
        joints = {
            name: Joint(joint.parent, retract(joint.parent_from_child, step))
            for (name, joint), step in zip(tree.joints.items(), draw.reshape(4, 6), strict=True)
        }
        steps.append(local_coordinates(tree.transform("b", "d"), FrameTree("root", joints).transform("b", "d")))
    ratios = np.linalg.eigvals(np.linalg.solve(tree.covariance("b", "d"), np.cov(np.transpose(steps))))
    assert ratios.real == pytest.approx(np.ones(6), abs=0.2)


def test_another_root_changes_no_transform_and_no_covariance(tree):
    turned = tree.rerooted("b")
    assert {name: joint.parent for name, joint in turned.joints.items()} == {
        "a": "b",
        "root": "a",
        "c": "root",
        "d": "c",
    }
    assert turned.transform("d", "a").matrix == pytest.approx(tree.transform("d", "a").matrix)
    assert turned.covariance("d", "a") == pytest.approx(tree.covariance("d", "a"))


def test_loops_and_unknown_frames_are_named(tree):
    with pytest.raises(InputError, match="each other's parents"):
        FrameTree("root", {"a": Joint("b", Transform()), "b": Joint("a", Transform())})
    with pytest.raises(InputError, match="Did you mean 'root'"):
        tree.transform("a", "rot")
