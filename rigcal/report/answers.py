"""The answer on a report's first screen: where each sensor is, how surely, and what that is in pixels."""

from collections.abc import Iterator, Mapping

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform, retract, worst_sigmas
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.registration.problem.posterior import SensorResult
from rigcal.registration.problem.sensors import ROTATION, TRANSLATION
from rigcal.registration.rig.uncertainty import pixel_sigma
from rigcal.report.page import Answer

# Metres, for the figures in pixels.
RANGES = (10, 50)
_GRID_COLUMNS = 9
Fact = tuple[str, str]


def pose_answers(
    tree: FrameTree, cameras: Mapping[str, Camera], reference: str, effective: FrameTree | None = None
) -> dict[str, Answer]:
    """Pixels are those of points from ``reference``. ``effective`` has the covariance that the images show."""
    answers = {}
    for name in tree.frames:
        parent = tree.joints[name].parent if name in tree.joints else None
        facts = list(_pose_facts(tree, parent, name)) if parent else []
        if camera := cameras.get(name):
            covariance = covariance_in_image(tree, effective, name, reference)
            if covariance is not None and covariance.any():
                sigmas = [pixel_sigma(camera, tree.transform(name, reference), covariance, at) for at in RANGES]
                facts.append(("In the image", _at_ranges(sigmas, "± ")))
            facts.append(("Lens", f"{camera.model}, focal length {camera.fx:.1f} px"))
        if facts:
            answers[name] = Answer(f"{name} in {parent}" if parent else name, facts)
    return answers


def covariance_in_image(tree: FrameTree, effective: FrameTree | None, camera: str, other: str) -> Floats | None:
    return (effective if effective and {camera, other} <= set(effective.frames) else tree).covariance(camera, other)


def departure_facts(
    result: SensorResult, given: Transform, cameras: tuple[Camera | None, Camera | None], is_written: bool
) -> Iterator[Fact]:
    """How far the recording puts a sensor from its ``given`` pose, in the numbers that it observes.

    ``cameras`` are the sensor and its reference, each if it is one.
    """
    if not (ROTATION in result.measured and TRANSLATION in result.measured):
        return
    groups = (ROTATION, TRANSLATION)
    step = np.concatenate([result.change[group] for group in groups])
    label = "Gap to the data" if not step.any() else "Corrected by" if is_written else "Off by"
    if not step.any():
        measured = [result.measured[group] for group in groups]
        step = np.concatenate([np.where(one.having("unobserved"), 0, one.value) for one in measured])
    if not step.any():
        yield label, "The recording cannot tell."
        return
    angle, distance = np.linalg.norm(step.reshape(2, 3), axis=1)
    sizes = [f"{np.degrees(angle):.2f}°"] * bool(angle) + [f"{1e3 * distance:.1f} mm"] * bool(distance)
    text = " and ".join(sizes)
    if camera := cameras[0] or cameras[1]:
        found = retract(given, step)
        after_from_before = found.inverse() @ given if cameras[0] else found @ given.inverse()
        text += ", which is " + _at_ranges([_pixel_shift(camera, after_from_before, at) for at in RANGES])
    yield label, text
    sigmas = [result.measured[group].sigmas.max() for group in groups]
    yield "Measured to", f"± {np.degrees(sigmas[0]):.2f}° and ± {1e3 * sigmas[1]:.0f} mm, on the weakest axes"


def _pose_facts(tree: FrameTree, parent: str, child: str) -> Iterator[Fact]:
    pose, covariance = tree.transform(parent, child), tree.covariance(parent, child)
    angle, distance = (0, 0) if covariance is None else worst_sigmas(covariance)
    position = ", ".join(f"{value:z.3f}" for value in pose.translation) + " m"
    angles = ", ".join(f"{value:z.2f}°" for value in np.degrees(pose.rpy))
    yield "x, y, z", position + (f" ± {1e3 * distance:.{int(distance < 0.01)}f} mm" if distance else "")
    yield "Roll, pitch, yaw", angles + (f" ± {np.degrees(angle):.3f}°" if angle else "")


def _at_ranges(pixels: list[float], prefix: str = "") -> str:
    return " and ".join(f"{prefix}{value:.1f} px at {at} m" for value, at in zip(pixels, RANGES, strict=True))


def _pixel_shift(camera: Camera, after_from_before: Transform, distance: float) -> float:
    """RMS over the image, for points at this range."""
    pixels = pixel_grid(camera.image_size, _GRID_COLUMNS).reshape(-1, 2)
    shifts = camera.project(after_from_before.apply(distance * camera.unproject(pixels))) - pixels
    squares = np.sum(shifts**2, axis=1)
    return float(np.sqrt(np.mean(squares[np.isfinite(squares)]))) if np.isfinite(squares).any() else np.inf
