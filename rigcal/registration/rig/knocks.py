"""A knock that the boards suggest, and what the sensors' backgrounds make of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.verdict import Finding

# A smaller gap than both is no knock, however sure.
MIN_ANGLE = np.radians(0.15)
MIN_DISTANCE = 0.015
# A sensor stood still if its background turned by under this share of the knock. It made the knock if within this
# factor of it.
_STILL_SHARE = 1 / 3
_SAME_SIZE = 2.0


@dataclass(frozen=True)
class Knock:
    """``sensor`` moved just before the view ``first_after``. ``score`` is the score test's, if that saw it.

    ``still`` are the sensors that stood still against the room, and ``turned`` those that turned as far as the knock.
    """

    sensor: str
    first_after: str
    score: float | None
    angle: float = 0
    still: tuple[str, ...] = ()
    turned: tuple[str, ...] = ()

    @property
    def later(self) -> str:
        """The name that the sensor goes by once it has moved."""
        return f"{self.sensor}, after the knock"

    @property
    def is_refuted(self) -> bool:
        return self.sensor in self.still and len(self.still) > 1

    def against_the_room(self, angles: Mapping[str, float], sensors: Sequence[str]) -> Knock:
        """With the sensor that the backgrounds point to. ``angles`` are the rotations that they show."""
        if self.angle < MIN_ANGLE:
            return self
        still = tuple(name for name, angle in angles.items() if angle < _STILL_SHARE * self.angle)
        turned = tuple(name for name, angle in angles.items() if 1 / _SAME_SIZE < angle / self.angle < _SAME_SIZE)
        moved = [name for name in angles if name not in still]
        # Where several moved, so did the vehicle, and the room says nothing.
        if len(moved) > 1:
            return self
        unexcused = [name for name in sensors if name not in still]
        sensor = turned[0] if turned else unexcused[0] if len(sensors) == 2 and len(unexcused) == 1 else self.sensor
        return replace(self, sensor=sensor, still=still, turned=turned)

    def finding(self, sensors: Sequence[str]) -> Finding:
        size = f"by about {np.degrees(self.angle):.2f} deg"
        if self.is_refuted:
            message = (
                f"The views before {self.first_after} and those from it on disagree {size}. That was no knock, as "
                f"{', '.join(self.still)} stood still against the room."
            )
            return Finding("warning", "disagreement", message, "Hold the board still, and check the intrinsics.")
        others = [name for name in sensors if name != self.sensor]
        message = (
            f"'{self.sensor}' moved against {', '.join(others)} during the recording, {size}, just before view "
            f"{self.first_after}."
        )
        if self.turned:
            message += " Its background turned then too."
        if self.still:
            message += f" {', '.join(map(repr, self.still))} stood still against the room."
        if len(others) == 1 and not (self.still or self.turned):
            message += " With two sensors, either may be the one."
        advice = (
            f"The views from {self.first_after} on give the present pose: use only those with `--from-view "
            f"{self.first_after}`, or fasten the mount and record again."
        )
        return Finding("failure", "moved_during_recording", message, advice)
