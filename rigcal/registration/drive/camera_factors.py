"""Every kind of measurement that a camera has on a drive."""

from collections.abc import Sequence

from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.factors import Factor
from rigcal.registration.drive.patch_factor import SCORERS, PatchFactor
from rigcal.registration.drive.patch_scores import ViewMatcher
from rigcal.registration.drive.pooled_factor import PooledFactor
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.registration.drive.track_factor import TrackFactor
from rigcal.registration.drive.track_warps import with_realigned_tracks


def camera_factors(seen: CameraObservations, near: SensorState) -> list[Factor]:
    """Those that the recording has the data for. ``near`` need only be within some tenths of a degree."""
    tracks: list[Factor] = [TrackFactor(with_realigned_tracks(seen, near))] if seen.pairs else []
    return [*tracks, *patch_factors(seen, [ViewMatcher(seen, view, near) for view in seen.views])]


def patch_factors(seen: CameraObservations, matchers: Sequence[ViewMatcher]) -> list[PatchFactor | PooledFactor]:
    factor = PooledFactor if seen.is_sparse else PatchFactor
    return [factor(kind, seen, matchers) for kind in SCORERS if matchers]
