"""Time offsets from several files, on one clock."""

from collections.abc import Sequence

from rigcal.errors import warn
from rigcal.formats.exchange.fragment import Fragment

NOTABLE_SECONDS = 1e-3


def merged_offsets(fragments: Sequence[Fragment]) -> dict[str, float]:
    """Offsets that count from an IMU's clock join the others through that IMU, or else through a shared camera."""
    offsets = {name: value for one in fragments if one.clock is None for name, value in one.time_offsets.items()}
    # A file with cameras and a LiDAR has them on one clock, where it says nothing else.
    known = {name: 0.0 for one in fragments if one.lidars for name in one.cameras} | offsets
    for fragment in fragments:
        if fragment.clock is None:
            continue
        relative = {fragment.clock: 0.0} | fragment.time_offsets
        common_offset = next((known[name] - value for name, value in relative.items() if name in known), 0.0)
        for name, value in relative.items():
            if name not in known:
                known[name] = value + common_offset
            elif abs(gap := value + common_offset - known[name]) > NOTABLE_SECONDS:
                warn(
                    f"The files put the clock of '{name}' {1e3 * abs(gap):.1f} ms apart. Its time offset is taken as "
                    f"{1e3 * known[name]:+.1f} ms, and not from its timeshift_cam_imu."
                )
    return {name: value for name, value in known.items() if value or name in offsets}
