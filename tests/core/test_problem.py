"""The one problem, on made-up linear evidence: what moves, what stays, and the covariance that is written."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import rigcal
from rigcal.formats.exchange.frames import renamed
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, local_coordinates, retract
from rigcal.optim.normal_equations import Layout
from rigcal.registration.estimate import Estimate
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.posterior import solve_posterior
from rigcal.registration.problem.rig_problem import RigProblem
from rigcal.registration.problem.sensors import Sensor
from rigcal.registration.problem.unknowns import LENS, POSE, TIME_OFFSET
from rigcal.workflows.route.drive import DRIVE_RESOLUTION

TRUTH = {
    "left": Transform.from_rpy((-1.5, 0.02, -1.6), (0.4, 0.3, -0.2)),
    "right": Transform.from_rpy((-1.6, -0.01, -1.5), (0.4, -0.3, -0.2)),
    "rear": Transform.from_rpy((-1.6, 0.0, 1.6), (-1.1, 0.0, -0.1)),
}
SIGMAS = np.repeat([np.radians(0.04), 0.005], 3)
PARAMETERS = {(LENS, "left"): 9, (TIME_OFFSET, "right"): 1}
SHARED = ("lidar_frame", "lidar")
RELEASED = Path(__file__).parent / "released" / "calibration-format-1-parameters.yaml"


def joints_of(poses):
    return {name: Joint("lidar", pose) for name, pose in poses.items()}


def stated_tree(poses=TRUTH, parameters=PARAMETERS):
    """Every number is correlated with every other."""
    sigmas = np.concatenate([np.tile(SIGMAS, len(poses)), np.full(sum(parameters.values()), 0.002)])
    root = np.random.default_rng(0).normal(size=(len(sigmas), 2 * len(sigmas)))
    root *= (sigmas / np.linalg.norm(root, axis=1))[:, None]
    return FrameTree.with_whole_covariance("lidar", joints_of(poses), parameters, root @ root.T)


def measured(poses, sigmas=SIGMAS, shared_sigmas=None):
    """Each pose is seen directly, with its own noise, and with an error that all share if that has sigmas."""
    sizes, nuisances = {(POSE, name): 6 for name in poses}, {}
    jacobian = np.diag(1 / np.tile(sigmas, len(poses)))
    if shared_sigmas is not None:
        sizes[SHARED], nuisances[SHARED] = 6, shared_sigmas
        jacobian = np.hstack([jacobian, np.tile(np.diag(1 / sigmas), (len(poses), 1))])
    likelihood = Likelihood(jacobian, np.zeros(len(jacobian)))
    return Evidence("made up", "lidar", poses, {}, Layout(sizes, 0, 0), likelihood, nuisances=nuisances)


def solved(tree, evidence, source="calibration", fuse=False):
    sensors = dict.fromkeys(evidence.poses, Sensor(source, DRIVE_RESOLUTION))
    return solve_posterior(Estimate(tree), sensors, [evidence], fuse=fuse)


def stepped(poses, steps):
    return {name: retract(pose, step) for (name, pose), step in zip(poses.items(), steps, strict=True)}


def errors(tree, poses=TRUTH):
    return np.concatenate([local_coordinates(pose, tree.transform("lidar", name)) for name, pose in poses.items()])


def correlated_alike(first, second, tolerance=1e-8):
    sigmas = np.sqrt(np.diag(first))
    return first.shape == second.shape and np.abs((first - second) / np.outer(sigmas, sigmas)).max() < tolerance


def knocked(name):
    return TRUTH | {name: retract(TRUTH[name], np.radians([0.5, -1.0, 0.8, 0, 0, 0]))}


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_knock_is_found_and_only_that_sensor_moves(is_stated):
    now = knocked("right")
    noise = np.random.default_rng(1).normal(size=(3, 6)) * SIGMAS
    posterior = solved(
        stated_tree() if is_stated else FrameTree("lidar", joints_of(TRUTH)), measured(stepped(now, noise))
    )
    assert [name for name, result in posterior.sensors.items() if result.moved] == ["right"]
    assert not posterior.reference_moved
    left, right, rear = errors(posterior.estimate.tree, now).reshape(3, 6)
    assert np.abs([*left, *rear, *right[3:]]).max() < 1e-12
    assert (np.abs(right[:3]) < 3 * SIGMAS[:3]).all()


def test_a_rotation_of_all_sensors_is_put_on_the_reference():
    knock = Transform.from_rotation_vector(np.radians([0.4, 0.9, -0.7]))
    now = {name: knock @ pose for name, pose in TRUTH.items()}
    posterior = solved(stated_tree(), measured(now))
    tree = posterior.estimate.tree
    assert posterior.reference_moved
    assert (np.abs(errors(tree, now)) < np.tile(SIGMAS, 3)).all()
    angle, distance = tree.transform("left", "rear").difference(TRUTH["left"].inverse() @ TRUTH["rear"])
    assert angle < 1e-9
    assert distance < 1e-3


@pytest.mark.parametrize("fuse", [True, False])
def test_a_refine_that_moves_nothing_leaves_the_tree_itself(fuse):
    tree, weak = stated_tree(), 4 * SIGMAS
    posterior = solved(
        tree, measured(stepped(TRUTH, np.random.default_rng(2).normal(size=(3, 6)) * weak), weak), fuse=fuse
    )
    assert not posterior.changed
    assert posterior.estimate.tree is tree


def test_what_is_held_keeps_its_stated_covariance_and_correlations():
    tree = stated_tree()
    after = solved(tree, measured(knocked("right"))).estimate.tree
    (sizes, stated), (sizes_after, written) = tree.whole_covariance(), after.whole_covariance()
    held = np.r_[0:6, 12 : len(stated)]
    assert sizes_after == sizes
    assert correlated_alike(stated[np.ix_(held, held)], written[np.ix_(held, held)])
    assert not correlated_alike(stated, written, 0.1)


def test_a_fused_calibration_is_nearer_than_either_and_its_intervals_hold():
    generator, scale = np.random.default_rng(3), np.tile(SIGMAS, 3)
    covariance = stated_tree(parameters={}).joint_covariance
    runs, inside = [], []
    for _ in range(40):
        of_stated = np.linalg.cholesky(covariance) @ generator.normal(size=18)
        of_drive = scale * generator.normal(size=18) + np.tile(SIGMAS / 2 * generator.normal(size=6), 3)
        tree = FrameTree("lidar", joints_of(stepped(TRUTH, of_stated.reshape(3, 6))), covariance)
        evidence = measured(stepped(TRUTH, of_drive.reshape(3, 6)), shared_sigmas=SIGMAS / 2)
        fused = solved(tree, evidence, fuse=True).estimate.tree
        runs.append([of_stated, of_drive, errors(fused)])
        inside.append(np.abs(errors(fused)) < 1.96 * np.sqrt(np.diag(fused.joint_covariance)))
    stated_rms, drive_rms, fused_rms = np.sqrt(np.mean((np.array(runs) / scale) ** 2, axis=(0, 2)))
    assert fused_rms < 0.85 * min(stated_rms, drive_rms)
    assert 0.92 < np.mean(inside) < 0.98


def test_a_shared_nuisance_cancels_between_sensors_and_does_not_average_away():
    evidence = measured(TRUTH, SIGMAS / 10, shared_sigmas=SIGMAS)
    tree = solved(FrameTree("lidar", joints_of(TRUTH)), evidence, "guess").estimate.tree

    def rotation_sigmas(a, b):
        return np.sqrt(np.diag(tree.covariance(a, b)))[:3]

    assert rotation_sigmas("lidar", "left") == pytest.approx(SIGMAS[:3], rel=0.01)
    assert rotation_sigmas("left", "right") == pytest.approx(np.sqrt(2) * SIGMAS[:3] / 10, rel=0.01)
    between = rotation_sigmas("left", "right")
    for _ in range(3):
        problem = RigProblem(Estimate(tree), dict.fromkeys(TRUTH, Sensor("calibration", DRIVE_RESOLUTION)), [evidence])
        decision = problem.decided(fused=TRUTH)
        tree = problem.estimate(decision.change, decision.covariance).tree
    assert rotation_sigmas("left", "right") == pytest.approx(between / 2, rel=0.01)
    assert rotation_sigmas("lidar", "left") == pytest.approx(SIGMAS[:3], rel=0.01)


def test_the_joint_covariance_survives_saving_rerooting_and_renaming(tmp_path):
    tree = stated_tree()
    rigcal.Calibration(tree.rerooted("rear")).save(tmp_path / "calibration.yaml")
    loaded = renamed(rigcal.load(tmp_path / "calibration.yaml"), {"left": "port", "right": "left"}).tree
    sizes, covariance = loaded.with_parents(
        "lidar", dict.fromkeys(["port", "left", "rear"], "lidar")
    ).whole_covariance()
    assert sizes == {(LENS, "port"): 9, (TIME_OFFSET, "left"): 1}
    assert correlated_alike(tree.whole_covariance()[1], covariance)


def test_joined_trees_keep_their_covariances_and_err_together_through_what_they_share():
    """The two frames' errors are a s + e and b s + f, so their covariance is a Var(s) b'."""
    a, b = np.random.default_rng(4).normal(size=(2, 6, 1))
    variance, trees = 0.002**2, []
    for name, response in (("left", a), ("rear", b)):
        by_shared = np.vstack([response, [[1]]])
        covariance = variance * by_shared @ by_shared.T + np.diag([*SIGMAS**2, 0])
        trees.append(FrameTree.with_whole_covariance("lidar", joints_of({name: TRUTH[name]}), {SHARED: 1}, covariance))
    sizes, covariance = trees[0].joined(trees[1].rerooted("rear")).whole_covariance()
    by_shared = np.vstack([a, b, [[1]]])
    assert sizes == {SHARED: 1}
    assert correlated_alike(variance * by_shared @ by_shared.T + np.diag([*SIGMAS**2, *SIGMAS**2, 0]), covariance)


def test_a_joined_tree_brings_its_own_lens_and_clock():
    ours, theirs = stated_tree({"rear": TRUTH["rear"]}, {}), stated_tree({"left": TRUTH["left"]})
    sizes, covariance = ours.joined(theirs).whole_covariance()
    assert sizes == PARAMETERS
    assert correlated_alike(theirs.whole_covariance()[1], covariance[6:, 6:])
    assert not covariance[:6, 6:].any()


DAMAGE = {
    "a row is missing": lambda rows: rows[:-1],
    "a row is short": lambda rows: [rows[0][:-1], *rows[1:]],
    "a word": lambda rows: [["high", *rows[0][1:]], *rows[1:]],
    "not a number": lambda rows: [[float("nan"), *rows[0][1:]], *rows[1:]],
    "over one": lambda rows: [[5.0, *rows[0][1:]], *rows[1:]],
    "impossible together": lambda rows: [[0.9] * 6, *rows[1:]],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_correlations_are_refused(damage, tmp_path):
    document = yaml.safe_load(RELEASED.read_text())
    document["covariance"]["correlations"] = DAMAGE[damage](document["covariance"]["correlations"])
    (tmp_path / "damaged.yaml").write_text(yaml.safe_dump(document))
    with pytest.raises(rigcal.InputError, match=r"damaged\.yaml.*correlations"):
        rigcal.load(tmp_path / "damaged.yaml")
