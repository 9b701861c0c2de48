"""What fitting one camera gives."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rigcal.arrays import Bools, Floats, rms
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import Prior
from rigcal.registration.estimate import Estimate
from rigcal.registration.intrinsics.adjustment import Adjustment
from rigcal.registration.intrinsics.advice import NextPose, next_poses
from rigcal.registration.intrinsics.uncertainty import projection_uncertainty
from rigcal.targets.observations import BoardInImage, Dropped
from rigcal.verdict import Finding


@dataclass(frozen=True, eq=False)
class ModelScore:
    """RMS distances in pixels. ``residuals`` are (N, 2), at the corners' ``pixels``."""

    camera: Camera
    left_out_rms: float
    pixels: Floats
    residuals: Floats

    @property
    def fit_rms(self) -> float:
        return rms(np.hypot(*self.residuals.T))


@dataclass(frozen=True, eq=False)
class CameraFit:
    """``adjustment`` and ``camera`` are None where the views give nothing sane; ``findings`` then say why.

    ``left_out_rms`` is in pixels; for a camera that was given, every view is a left-out one. ``covariance`` is over
    ``camera.parameters``. ``models`` are all that were tried, scored on the same corners.
    """

    adjustment: Adjustment | None = None
    findings: list[Finding] = field(default_factory=list)
    dropped: list[Dropped] = field(default_factory=list)
    outlier_corners: int = 0
    left_out_rms: float | None = None
    view_left_out_rms: dict[str, float] = field(default_factory=dict)
    covariance: Floats | None = None
    models: list[ModelScore] = field(default_factory=list)
    camera: Camera | None = None
    usable: Bools | None = None

    def with_camera(self, camera: Camera) -> CameraFit:
        """The same sightings, for a camera that is held as it is."""
        return replace(self, camera=camera, covariance=None)

    def estimate(self, name: str) -> Estimate:
        findings = list(self.findings)
        if self.fitted and self.camera and self.left_out_rms is not None:
            message = (
                f"{name}'s {self.camera.model} model misses views left out of its fit by {self.left_out_rms:.2f} px."
            )
            findings.append(Finding("note", "camera_fit", message))
        return Estimate(cameras={name: self.camera} if self.camera else {}, findings=findings)

    @property
    def fitted(self) -> bool:
        """False for a camera that was given and held fixed."""
        return self.covariance is not None or self.camera is None

    @property
    def priors(self) -> list[Prior]:
        """Terms that any further solve of this camera must keep."""
        return [self.adjustment.prior] if self.adjustment and self.adjustment.prior else []

    @property
    def sigma(self) -> float:
        """The corners' noise in pixels, per axis."""
        return self.adjustment.noise() if self.adjustment else 1.0

    @property
    def rms(self) -> float | None:
        return rms(np.hypot(*self.adjustment.residuals.T)) if self.adjustment else None

    @cached_property
    def sightings(self) -> dict[str, BoardInImage]:
        """The corners used in each view."""
        return {seen.view: seen.corners for seen in self.adjustment.seen} if self.adjustment else {}

    @cached_property
    def poses(self) -> dict[str, Transform]:
        """Each view's camera_from_board."""
        return dict(zip(self.sightings, map(Transform, self.adjustment.poses), strict=True)) if self.adjustment else {}

    @property
    def flex(self) -> dict[str, Floats]:
        """For boards that are free to bend, the weights of ``flex_basis`` in metres."""
        return dict(self.adjustment.flex) if self.adjustment else {}

    @cached_property
    def uncertainty(self) -> Floats | None:
        """A map over the image of a far point's expected RMS error, in pixels."""
        if self.adjustment is None or self.covariance is None:
            return None
        return projection_uncertainty(self.adjustment.camera, self.covariance, self.adjustment.term.pixels)

    @cached_property
    def next_poses(self) -> list[NextPose]:
        return (
            [] if self.adjustment is None or self.covariance is None else next_poses(self.adjustment, self.covariance)
        )
