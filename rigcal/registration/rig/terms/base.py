"""What a kind of measurement brings to the bundle adjustment."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.optim.least_squares import Prior, Solution, State
from rigcal.optim.normal_equations import ResidualBlock
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.terms.ray_hits import ScanGroup
from rigcal.registration.rig.views import LinkedView

# A residual counts as no more than this many standard deviations in a noise estimate.
_WINSOR_LIMIT = 3.5


@dataclass(frozen=True, eq=False)
class TermInputs:
    """What terms are built from. ``state`` is where the solve stands."""

    model: RigModel
    views: Sequence[LinkedView]
    scan_groups: Sequence[ScanGroup]
    state: State


class Outlier(NamedTuple):
    """One sensor's sighting in the view of this index. ``reason`` is a phrase for people."""

    view: int
    sensor: str
    reason: str


class ErrorFigure(NamedTuple):
    """How a kind's left-out error is shown: its key in report.json, its heading, and its unit's factor."""

    key: str
    heading: str
    factor: float


class BoardTerm(ABC):
    """One sensor's measurements of one kind, as a ``Term``. Only ``build`` and ``evaluate`` are required."""

    kind: ClassVar[str]
    figure: ClassVar[ErrorFigure | None] = None
    # The standard deviations to start from, and the level below which a change in them does not matter.
    first_noise: ClassVar[Floats] = np.zeros(0)
    negligible_noise: ClassVar[float] = 0.0
    sensor: str

    @classmethod
    @abstractmethod
    def build(cls, inputs: TermInputs) -> Sequence[Self]: ...

    @abstractmethod
    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock: ...

    @classmethod
    def priors(cls, model: RigModel, views: Sequence[LinkedView]) -> Sequence[Prior]:
        """The global parameters that this kind adds. Each starts at its prior's mean."""
        return ()

    @classmethod
    def noise(cls, model: RigModel, sensor: str) -> Floats:
        return model.noise.get((cls.kind, sensor), cls.first_noise)

    @classmethod
    def estimate_noise(cls, terms: Sequence[Self], model: RigModel, solution: Solution) -> Floats | None:
        """From all of one sensor's terms of this kind. None leaves the noise as it is."""
        return None

    @classmethod
    def outliers(cls, terms: Sequence[Self], state: State) -> Iterator[Outlier]:
        """From all terms of this kind."""
        return iter(())

    def view_errors(self, state: State) -> Iterator[tuple[int, Floats]]:
        """Each view's index and its residuals, in pixels or metres. Cross-validation reads them on left-out views."""
        return iter(())

    @classmethod
    def summarise(cls, errors: Floats) -> float:
        return rms(errors)


def winsorised(squares: Floats, variances: Floats | float) -> Floats:
    return np.minimum(squares, _WINSOR_LIMIT**2 * variances)
