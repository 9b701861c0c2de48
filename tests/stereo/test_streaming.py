from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks import stereo_cases as cases
from rigcal.errors import InputError
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.simulation.stereo_drives import navigated
from rigcal.workflows.stereo_monitor import StereoMonitor


def test_a_knock_is_noticed_and_mended_in_the_stream(film):
    pair, images = film
    watcher = StereoMonitor(cases.calibration_from(pair))
    states = [watcher.update(*own).state for own in images]
    assert states[:7] == ["ok"] * 7
    assert states[-1] == "decalibrated"
    assert watcher.refine().adopted
    turn = cases.angles_deg(pair.left_from_right, watcher.calibration.transform("left", "right"))
    assert turn == pytest.approx([0, 0, 0.2], abs=0.05)
    assert watcher.update(*images[-1]).state == "recovering"


def test_the_filter_tracks_from_images_and_poses(film):
    pair, images = film
    watcher = StereoMonitor(cases.calibration_from(pair.knocked((0.3, 0.4, -0.3)).zoomed(1, 1 / 1.02)), method="filter")
    rng = np.random.default_rng(0)
    assert watcher.tracked == {}
    for frame, own in enumerate(images[:7]):
        watcher.update(*own, world_from_first=navigated(frame, rng))
    changes = [watcher.tracked[name].change for name in ("pitch_deg", "yaw_deg", "roll_deg")]
    assert changes == pytest.approx([-0.3, -0.4, 0.3], abs=0.05)
    assert watcher.tracked["second_focal_percent"].change == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_the_filter_does_no_harm_where_it_cannot_see_a_shared_focal_error():
    """On so short a drive, 2% in both focal lengths looks like an error of the navigation's scale."""
    degrees, percent = cases.focal_errors("filter")
    assert degrees <= 0.03
    assert percent <= 2.01


@pytest.mark.parametrize("features", ["orb", "sift"])
def test_matches_are_sub_pixel_and_blank_or_dark_frames_are_undecided(film, features):
    pair, images = film
    left, right = images[0]
    watcher = StereoMonitor(cases.calibration_from(pair), features=features)
    seen = watcher.update(left, (right * 0.6).astype(np.uint16) * 16)
    assert seen.matches > 100
    assert seen.epipolar_px < 0.2
    night = np.random.default_rng(0).normal(8, 3, (2, *left.shape)).clip(0).astype(np.uint8)
    for own in ((left * 0, right * 0), night, (left, night[1])):
        assert watcher.update(*own).state == "undecided"


def test_a_camera_mounted_upside_down(film):
    pair, images = film
    lens = pair.right.lens
    k1, k2, p1, p2, k3 = lens.distortion
    width, height = lens.image_size
    flipped = replace(lens, cx=width - 1 - lens.cx, cy=height - 1 - lens.cy, distortion=(k1, k2, -p1, -p2, k3))
    mount = pair.left_from_right @ Transform.from_rpy((0, 0, np.pi))
    watcher = StereoMonitor(
        cases.calibration_from(replace(pair, right=replace(pair.right, lens=flipped), left_from_right=mount))
    )
    assert watcher.update(images[0][0], cv2.rotate(images[0][1], cv2.ROTATE_180)).epipolar_px < 0.2


def test_only_the_second_camera_moves_whatever_hangs_from_it(film):
    pair, images = film
    knocked = pair.knocked((0.4, 0, 0))
    joints = {
        "left": Joint("right", knocked.left_from_right.inverse()),
        "lidar": Joint("right", Transform.from_rpy((1, 2, 3), (0, -1, 0))),
    }
    given = replace(cases.calibration_from(knocked), tree=FrameTree("right", joints, 1e-8 * np.eye(12)))
    watcher = StereoMonitor(given)
    watcher.update(*images[0])
    refined = watcher.refine()
    mended = refined.calibration
    assert abs(cases.angles_deg(pair.left_from_right, mended.transform("left", "right"))[0]) < 0.03
    assert mended.transform("left", "lidar").matrix == pytest.approx(given.transform("left", "lidar").matrix)
    assert mended.covariance("left", "lidar") == pytest.approx(given.covariance("left", "lidar"), abs=1e-14)
    assert mended.covariance("left", "right") == pytest.approx(refined.covariance, abs=1e-14)
    assert mended.tree.root == "right"


def test_what_refine_held_keeps_its_covariance_and_its_correlations(film):
    pair, images = film
    given = cases.calibration_from(pair.knocked((0.4, 0, 0)))
    root = np.random.default_rng(0).normal(0, 1e-4, (14, 14))
    joints = {**given.tree.joints, "lidar": Joint("left", Transform.from_rpy((1, 2, 3), (0, -1, 0)))}
    clocks = {("time_offset", "left"): 1, ("time_offset", "right"): 1}
    given = replace(given, tree=FrameTree.with_whole_covariance("left", joints, clocks, root @ root.T))
    watcher = StereoMonitor(given)
    watcher.update(*images[0])
    assert watcher.refine().adopted
    after = watcher.calibration.tree.whole_covariance()[1]
    assert after[3:, 3:] == pytest.approx((root @ root.T)[3:, 3:], abs=1e-14)
    assert np.linalg.eigvalsh(after).min() > 0
    # The yaw was held, but one frame cannot show that the knock spared it.
    assert np.degrees(np.sqrt(after[1, 1])) > 0.1
    mended = watcher.calibration
    assert watcher.refine().calibration is mended


def test_bad_arguments_are_named(film):
    pair, images = film
    calibration = cases.calibration_from(pair)
    with pytest.raises(InputError, match="Did you mean 'filter'"):
        StereoMonitor(calibration, method="filtre")
    with pytest.raises(InputError, match="same place"):
        StereoMonitor(calibration, cameras=("left", "left"))
    with pytest.raises(InputError, match="calibrated at 560x240"):
        StereoMonitor(calibration).update(images[0][0][:100], images[0][1])
    with pytest.raises(InputError, match=r"shape \(N, 2\)"):
        StereoMonitor(calibration).update_markers([1, 2, 3], [])
