"""The part of a rig's joint covariance that is over its lenses, clocks and nuisance parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from rigcal.arrays import Floats, Ints

# What kind of parameter, and whose: ("lens", "left").
Key = tuple[str, str]


@dataclass(frozen=True, eq=False)
class SensorCovariance:
    """``sizes`` says how many numbers each parameter has, in their order.

    ``matrix`` is their own covariance. ``with_joints`` is that between the steps of a tree's joints and them.
    """

    sizes: Mapping[Key, int]
    matrix: Floats
    with_joints: Floats

    def columns(self, keys: Iterable[Key]) -> Ints:
        ends = dict(zip(self.sizes, accumulate(self.sizes.values()), strict=True))
        return np.concatenate([np.zeros(0, int), *(np.arange(ends[key] - self.sizes[key], ends[key]) for key in keys)])

    def renamed(self, names: Mapping[str, str]) -> SensorCovariance:
        return replace(self, sizes={(kind, names.get(name, name)): size for (kind, name), size in self.sizes.items()})
