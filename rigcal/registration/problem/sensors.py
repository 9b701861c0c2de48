"""What is known of each sensor beforehand, and the ways in which that may be wrong."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.glass_modes import glass_modes
from rigcal.optim.normal_equations import Key, Layout
from rigcal.registration.intrinsics.given import usual_errors
from rigcal.registration.problem.decisions import Departure
from rigcal.registration.problem.unknowns import (
    GLASS,
    LENS,
    POSE,
    READOUT,
    TIME_OFFSET,
    lens_directions,
    lens_of,
    sensor_directions,
)

ROTATION = "rotation"
TRANSLATION = "translation"
FOCAL_LENGTH = "focal_length"
DISTORTION = "distortion"
CENTRE = "centre"
ASPECT = "aspect"
# The groups of a sensor's numbers that move together, other than its lens.
EXTRINSIC_GROUPS = (ROTATION, TRANSLATION, TIME_OFFSET, READOUT)
LENS_GROUPS = (FOCAL_LENGTH, DISTORTION)

Source = Literal["calibration", "guess", "search"]


@dataclass(frozen=True)
class Sizes:
    """One figure for each group, in radians, metres and seconds."""

    rotation: float
    translation: float
    time_offset: float
    readout: float

    def of(self, group: str) -> float:
        return float(getattr(self, group))

    @property
    def pose(self) -> Floats:
        return np.repeat([self.rotation, self.translation], 3)

    @property
    def all(self) -> Floats:
        return np.append(self.pose, [self.time_offset, self.readout])


# How far off a value may be, once the data has shown that it is.
DEPARTED = Sizes(np.radians(15), 0.5, 0.1, 0.03)
# How far off it may well be, by where it comes from, if it states no uncertainty of its own.
DOUBT: dict[Source, Sizes] = {
    "calibration": Sizes(np.radians(1), 0.2, 0.04, 0.01),
    "guess": Sizes(np.radians(5), 0.2, 0.04, 0.01),
    "search": Sizes(np.radians(15), 1.0, 0.04, 0.01),
}
# Such a value still counts as sound within this.
TOLERANCE = Sizes(np.radians(0.02), 0.003, 0.0005, 0.0005)
# Twice what good methods differ by.
MATTERS_ON_A_DRIVE = Sizes(np.radians(0.3), 0.12, 0.02, np.inf)
# For a lens that is off, as shares of the focal length: of that length, and of how far the distortion moves the rim.
DEPARTED_LENS = {FOCAL_LENGTH: 0.05, DISTORTION: 0.05, CENTRE: 0.02, ASPECT: 0.01}
# A search's start may be this many times as far off in its focal length and distortion.
_SEARCH_WIDTH = 3.0
_FOCAL_DOUBT = 0.01
_OBSERVED_LENS = {FOCAL_LENGTH: 0.006, DISTORTION: 0.006, CENTRE: DEPARTED_LENS[CENTRE] / 2, ASPECT: 0.006}
# A drive feigns half of these, so a smaller departure is left to the covariance.
_LEAST_LENS = {FOCAL_LENGTH: 0.009, DISTORTION: 0.005, CENTRE: 0.01, ASPECT: 0.005}
# The same of glass, as a share of the image's diagonal.
LEAST_GLASS = 0.0015
# A recording that would not have shown an error of this size cannot vouch for a calibration.
GROSS = {ROTATION: np.radians(1), TRANSLATION: 0.5, FOCAL_LENGTH: 0.02}


@dataclass(frozen=True)
class Resolution:
    """What a kind of recording can be asked.

    A number is ``observed`` if the recording gives it to that sigma. A change under ``least`` is not worth making.
    One over ``fails_from`` fails a check if the calibration's own uncertainty does not explain it, and one over
    ``matters`` fails it even then.
    """

    observed: Sizes
    least: Sizes
    fails_from: Sizes
    matters: Sizes


@dataclass(frozen=True)
class LensPlan:
    """What a drive may do to a camera's optics. By default the lens is only tested.

    A lens that ``is_unknown`` comes from a search, and one that ``is_refined`` from the user. ``glass`` that is
    "tested" is fitted only if it is far more than a drive feigns.
    """

    is_unknown: bool = False
    is_refined: bool = False
    glass: Literal["held", "tested", "fitted"] = "held"
    # While the matches are still coarse, a free distortion would bend the rim to whatever happens to lie there.
    holds_distortion: bool = False

    @property
    def fits_lens(self) -> bool:
        return self.is_unknown or self.is_refined

    def directions(self, camera: Camera) -> dict[str, Floats]:
        """By group, the ways in which the lens may depart."""
        groups = dict(zip(LENS_GROUPS, lens_directions(camera), strict=True))
        if self.holds_distortion:
            del groups[DISTORTION]
        if self.fits_lens:
            groups[CENTRE], groups[ASPECT] = sensor_directions(camera)
        return groups

    def covariance(self, camera: Camera) -> Floats:
        """Of the lens's parameters before the drive: their usual errors, and any departure."""
        roots = [self.sigma(group) * directions for group, directions in self.directions(camera).items()]
        return usual_errors(lens_of(camera)) + np.hstack(roots) @ np.hstack(roots).T

    def sigma(self, group: str) -> float:
        return DEPARTED_LENS[group] * (_SEARCH_WIDTH if self.is_unknown and group in LENS_GROUPS else 1)


@dataclass(frozen=True)
class Sensor:
    """A sensor that the recording says something of, and the ``source`` of its given pose.

    One that ``is_frozen`` keeps its values, whatever the recording says. Without ``has_clock`` its times are nominal,
    so its time offset and readout are fitted and not written.
    """

    source: Source
    resolution: Resolution
    refines_lens: bool = False
    is_frozen: bool = False
    has_clock: bool = True
    lens: LensPlan = LensPlan()


def extrinsic_departures(name: str, sensor: Sensor, layout: Layout, stated: set[Key]) -> Iterator[Departure]:
    """A knock, and a clock or a shutter that is not as given."""
    places = {
        ROTATION: ((POSE, name), slice(0, 3)),
        TRANSLATION: ((POSE, name), slice(3, 6)),
        TIME_OFFSET: ((TIME_OFFSET, name), slice(1)),
        READOUT: ((READOUT, name), slice(1)),
    }
    for group, (key, part) in places.items():
        if key not in layout.columns:
            continue
        directions = np.eye(layout.size)[:, layout.columns[key][part]]
        ones = np.ones(directions.shape[1])
        is_pose = key[0] == POSE
        yield Departure(
            (group, name),
            directions,
            DEPARTED.of(group) * ones,
            sensor.resolution.observed.of(group) * ones,
            doubt=None if key in stated else DOUBT[sensor.source].of(group) * ones,
            certain=sensor.source != "calibration" and group != READOUT,
            nothing_to_hold=is_pose and (sensor.source == "search" or (sensor.source, group) == ("guess", ROTATION)),
            movable=not sensor.is_frozen,
            least=sensor.resolution.least.of(group),
        )


def lens_departures(name: str, sensor: Sensor, camera: Camera, layout: Layout, is_stated: bool) -> Iterator[Departure]:
    """Intrinsics that are another camera's, or of another focus, or for images that have since been rectified."""
    plan = sensor.lens
    for group, own_directions in plan.directions(camera).items():
        directions = np.zeros((layout.size, own_directions.shape[1]))
        directions[layout.columns[LENS, name]] = own_directions
        ones = np.ones(directions.shape[1])
        # Pixels are square, and a given principal point is right, unless the data proves otherwise.
        is_free = group in LENS_GROUPS or (group == CENTRE and plan.is_unknown)
        is_in_doubt = group == FOCAL_LENGTH and not is_stated and not plan.fits_lens
        yield Departure(
            (group, name),
            directions,
            plan.sigma(group) * ones,
            _OBSERVED_LENS[group] * ones,
            doubt=_FOCAL_DOUBT * ones if is_in_doubt else None,
            certain=sensor.refines_lens and is_free and not is_stated,
            nothing_to_hold=plan.is_unknown and group in LENS_GROUPS,
            movable=sensor.refines_lens and not sensor.is_frozen,
            least=0 if sensor.refines_lens and is_free else _LEAST_LENS[group],
        )


def glass_departure(name: str, sensor: Sensor, camera: Camera, layout: Layout) -> Departure:
    """Its modes move together, as one that is poorly seen stays small under its prior."""
    sigmas = glass_modes(camera.image_size).sigmas
    return Departure(
        (GLASS, name),
        np.eye(layout.size)[:, layout.columns[GLASS, name]],
        sigmas,
        sigmas / 2,
        certain=sensor.lens.glass == "fitted",
        nothing_to_hold=True,
        movable=not sensor.is_frozen,
        least=LEAST_GLASS,
    )
