"""Rigs whose truth is known, and some ready-made ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform, retract
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.glass import windshield
from rigcal.simulation.lenses import fisheye_lens, plain_lens
from rigcal.simulation.lidars import SimulatedLidar, spinning_lidar


@dataclass(frozen=True)
class Station:
    """Sensors that record the board together, and how far from the first of them, a camera, it is held."""

    sensors: tuple[str, ...]
    distances: tuple[float, float] = (2.0, 4.5)


@dataclass(frozen=True, eq=False)
class SimulatedRig:
    """``mounts`` holds each sensor's vehicle_from_sensor. The vehicle's origin is on the ground, x forward, z up.

    Views go to the ``stations`` in turn.
    """

    lidars: Mapping[str, SimulatedLidar]
    cameras: Mapping[str, SimulatedCamera]
    mounts: Mapping[str, Transform]
    stations: tuple[Station, ...]

    def transform(self, a: str, b: str) -> Transform:
        """The true a_from_b."""
        return self.mounts[a].inverse() @ self.mounts[b]


def camera_and_lidar(
    seed: int = 0,
    *,
    lidar: SimulatedLidar | None = None,
    camera: SimulatedCamera | None = None,
    any_mounting: bool = True,
) -> SimulatedRig:
    """Sensors 'camera' and 'lidar'; by default 16 beams with 12 mm of noise and of range offset.

    With ``any_mounting`` the LiDAR lies at any roll about the camera's axis, upside down and sideways included.
    """
    rng = np.random.default_rng(seed)
    lidar = lidar or spinning_lidar(16, range_offset=0.012)
    roll, heading = rng.uniform(-np.pi, np.pi, 2) * any_mounting
    looks_all_round = lidar.covers(np.array([[-1.0, 0, 0]]))[0]
    place = rng.uniform(-0.3, 0.3, 3) + np.array([0, 0, 1.5])
    vehicle_from_lidar = Transform.from_rpy((roll, *rng.uniform(-0.08, 0.08, 2)), place)
    mounts = {
        "lidar": vehicle_from_lidar @ Transform.from_rpy((0, 0, heading * looks_all_round)),
        "camera": _mount(rng, (0, 0, 1.5)) @ BODY_FROM_OPTICAL,
    }
    camera = camera or SimulatedCamera(plain_lens(rng))
    return SimulatedRig({"lidar": lidar}, {"camera": camera}, mounts, (Station(("camera", "lidar")),))


def untidy_rig(seed: int) -> SimulatedRig:
    """A camera and 16 beams at any mounting, each with its own draw of the errors that real ones show."""
    rng = np.random.default_rng([seed, 7])
    lidar = spinning_lidar(
        16,
        range_offset=rng.normal(0, 0.015),
        dark_bias=rng.uniform(0, 0.015),
        edge_lag=rng.normal(0, 0.002),
        intensity_scale=rng.choice([1, 255, 4000]),
    )
    return camera_and_lidar(
        seed, lidar=lidar, camera=SimulatedCamera(plain_lens(rng), corner_noise=rng.uniform(0.07, 0.21))
    )


def demo_car(seed: int = 0, *, beams: int = 64, image_size: tuple[int, int] = (1280, 800)) -> SimulatedRig:
    """The stereo pair 'left' and 'right' behind a windshield, with unknown intrinsics, and 'lidar' on the roof."""
    rng = np.random.default_rng(seed)
    cameras = {
        "left": _behind_glass(rng, image_size, sideways_deg=-4),
        "right": _behind_glass(rng, image_size, sideways_deg=4),
    }
    mounts = {
        "lidar": _mount(rng, (0.1, 0, 1.85)),
        "left": _mount(rng, (0.9, 0.18, 1.4)) @ BODY_FROM_OPTICAL,
        "right": _mount(rng, (0.9, -0.18, 1.4)) @ BODY_FROM_OPTICAL,
    }
    stations = (
        Station(("left", "right", "lidar"), (1.6, 2.6)),
        Station(("right", "left", "lidar"), (1.6, 2.6)),
        Station(("left", "right", "lidar"), (2.6, 4.5)),
    )
    return SimulatedRig({"lidar": spinning_lidar(beams, range_offset=0.012)}, cameras, mounts, stations)


def big_car(seed: int = 0) -> SimulatedRig:
    """The car of configs/car.yaml: 5 LiDARs and 6 cameras, of which no view is seen by more than four."""
    rng, size = np.random.default_rng(seed), (1280, 800)
    lidars = {"lidar_roof": spinning_lidar(32, range_offset=0.015)}
    mounts = {"lidar_roof": _mount(rng, (0, 0, 1.9))}
    for name, place, yaw_deg in (
        ("lidar_front_left", (1.7, 0.85, 1.1), 45),
        ("lidar_front_right", (1.7, -0.85, 1.1), -45),
        ("lidar_rear_left", (-1.7, 0.85, 1.2), 135),
        ("lidar_rear_right", (-1.7, -0.85, 1.2), -135),
    ):
        lidars[name] = spinning_lidar(16, range_offset=round(rng.uniform(-0.02, 0.02), 4))
        mounts[name] = _mount(rng, place, yaw_deg)
    # The lenses that stand outside the car are the same for every seed, as configs/car.yaml states them.
    maker, cameras = np.random.default_rng(0), {}
    for name, camera, place, yaw_deg in (
        ("front_left", _behind_glass(rng, size, sideways_deg=-4), (0.9, 0.18, 1.4), 0),
        ("front_right", _behind_glass(rng, size, sideways_deg=4), (0.9, -0.18, 1.4), 0),
        ("front_wide", SimulatedCamera(fisheye_lens(maker)), (2.2, 0, 0.9), 0),
        ("side_left", SimulatedCamera(plain_lens(maker, field_deg=85)), (0, 0.9, 1.4), 90),
        ("side_right", SimulatedCamera(plain_lens(maker, field_deg=85)), (0, -0.9, 1.4), -90),
        ("rear", _behind_glass(rng, size, rake_deg=40), (-1.5, 0, 1.4), 180),
    ):
        cameras[name], mounts[name] = camera, _mount(rng, place, yaw_deg) @ BODY_FROM_OPTICAL
    stations = (
        Station(("front_left", "front_right", "lidar_roof"), (1.8, 4.0)),
        Station(("front_wide", "lidar_roof", "lidar_front_left", "lidar_front_right"), (1.8, 3.0)),
        Station(("side_left", "lidar_front_left", "lidar_rear_left"), (2.0, 3.8)),
        Station(("side_right", "lidar_front_right", "lidar_rear_right"), (2.0, 3.8)),
        Station(("rear", "lidar_rear_left", "lidar_rear_right"), (2.2, 4.0)),
        # Close views, which fill the images of the cameras whose intrinsics are to be found.
        Station(("front_right", "front_left"), (1.3, 2.4)),
        Station(("rear",), (1.2, 2.4)),
    )
    return SimulatedRig(lidars, cameras, mounts, stations)


def _behind_glass(rng: np.random.Generator, image_size: tuple[int, int], **glass: Any) -> SimulatedCamera:
    return SimulatedCamera(plain_lens(rng, image_size), windshield(rng, **glass), known=False)


def _mount(rng: np.random.Generator, place: tuple[float, float, float], yaw_deg: float = 0) -> Transform:
    """A bracket is never quite as drawn."""
    mounting_error = np.concatenate([rng.normal(0, 0.015, 3), rng.normal(0, 0.005, 3)])
    return retract(Transform.from_rpy((0, 0, np.radians(yaw_deg)), place), mounting_error)
