"""Real images through another lens or a warp, and how far two calibrations put a scan's points apart."""

import cv2
import numpy as np

from rigcal.arrays import rms


def every_pixel(size):
    return np.dstack(np.meshgrid(np.arange(size[0]), np.arange(size[1]))).astype(float)


def redistorted(images, lens, k1=-0.3):
    """The images as a lens with this barrel distortion would have taken them, and its projection."""
    parameters = lens.parameters.copy()
    parameters[4:6] = k1, k1**2
    barrel = lens.with_parameters(parameters)
    sources = np.nan_to_num(lens.project(barrel.unproject(every_pixel(lens.image_size))), nan=-1)
    return [cv2.remap(image, sources.astype(np.float32), None, cv2.INTER_CUBIC) for image in images], barrel.project


def warp(pixels, size):
    """6 px at the sides and 16 in the bottom corners, and no polynomial."""
    across, down = np.moveaxis(np.clip(pixels / (np.array(size) - 1), -1, 2), -1, 0)
    across = 2 * across - 1
    corner = np.exp((down - 1) / 0.3) * (np.cosh(2.5 * across) - 1) / (np.cosh(2.5) - 1)
    sideways = 6 * np.sinh(2 * across) / np.sinh(2) + 5 * corner * np.sign(across)
    return np.stack([sideways, 11.6 * corner + np.sin(4 * across) * down], axis=-1)


def warped(images, lens):
    """The images under the ``warp``, and the projection that then holds."""
    pixels = sources = every_pixel(lens.image_size)
    for _ in range(6):
        sources = pixels - warp(sources, lens.image_size)

    def project(points):
        return lens.project(points) + warp(lens.project(points), lens.image_size)

    return [cv2.remap(image, sources.astype(np.float32), None, cv2.INTER_CUBIC) for image in images], project


def pixels_apart(found, reference, project, camera, scans):
    """The RMS, over the scans' points at 5 to 50 m that are in view. ``project`` is the reference's true projection."""
    lidar, points = reference.tree.root, np.vstack([scan.points[::20] for scan in scans[::8]])
    seen = reference.transform(camera, lidar).apply(points)
    pixels, ranges = project(seen), np.linalg.norm(seen, axis=1)
    in_view = (pixels > 0).all(axis=1) & (pixels < found.camera(camera).image_size).all(axis=1)
    kept = in_view & (ranges > 5) & (ranges < 50)
    landed = found.camera(camera).project_unchecked(found.transform(camera, lidar).apply(points[kept]))
    return rms(np.linalg.norm(landed - pixels[kept], axis=1))
