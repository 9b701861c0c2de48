"""A track's end, found again under a known warp."""

import cv2
import numpy as np

from rigcal.features.warped_tracks import realign, windows_at

SIZE = 300


def blotches(rng, stretch=(6, 6)):
    noise = cv2.GaussianBlur(rng.normal(size=(SIZE, SIZE)), (0, 0), stretch[0] / 3, sigmaY=stretch[1] / 3)
    return 120 + 35 * noise / noise.std()


def realigned(first, warp, rng):
    """The errors of ends that start up to a pixel off, and their covariances. The second image is darker."""
    middle = np.full(2, SIZE / 2)
    affine = np.column_stack([warp, middle - warp @ middle])
    second = 0.7 * cv2.warpAffine(first, affine, (SIZE, SIZE), flags=cv2.INTER_CUBIC) + 10
    starts = middle + rng.uniform(-50, 50, (100, 2))
    ends = starts @ warp.T + affine[:, 2]
    pixels = np.array([starts, ends + rng.uniform(-1, 1, ends.shape)])
    images = [np.clip(image + rng.normal(0, 1, image.shape), 0, 255).astype(np.uint8) for image in (first, second)]
    windows = np.array([windows_at(image, own) for image, own in zip(images, pixels, strict=True)])
    found = realign(windows, pixels, np.tile(warp, (100, 1, 1)))
    return found.ends - ends, found.covariances


def test_a_window_that_grows_and_shears_as_the_road_does_keeps_its_place():
    rng = np.random.default_rng(0)
    errors, _ = realigned(blotches(rng), np.array([[1.4, 0.6], [0, 2.0]]), rng)
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.1
    assert np.abs(errors.mean(axis=0)).max() < 0.03


def test_along_a_streak_the_end_is_said_to_be_less_sure():
    rng = np.random.default_rng(0)
    _, covariances = realigned(blotches(rng, (60, 6)), 1.2 * np.eye(2), rng)
    assert np.median(covariances[:, 0, 0] / covariances[:, 1, 1]) > 5
