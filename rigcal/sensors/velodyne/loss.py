"""Counting a Velodyne's lost packets."""

from collections import deque

from rigcal.sensors.link import Link
from rigcal.sensors.velodyne.packets import FULL_TURN, azimuth_and_time

# In hundredths of a degree: the gaps that may be a blind sector, and how far its ends vary from turn to turn.
_BLIND_SECTORS = (3000, FULL_TURN - 1000)
_SAME_END = 1200
_GAPS_KEPT = 4


class PacketCounter:
    """A sensor whose field of view is cut down skips the same sector in every turn, and that is no loss."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._azimuth: int | None = None
        # The latest wide gaps: their ends, and how many packets were counted as lost in each.
        self._gaps: deque[tuple[tuple[int, int], int]] = deque(maxlen=_GAPS_KEPT)
        link.restart()

    def count(self, packet: bytes, host_time: float) -> None:
        azimuth, microseconds = azimuth_and_time(packet)
        last, self._azimuth, lost_before = self._azimuth, azimuth, self._link.lost
        self._link.count_by_stamp(microseconds * 1e-6, host_time)
        if last is None or not _BLIND_SECTORS[0] < (azimuth - last) % FULL_TURN < _BLIND_SECTORS[1]:
            return
        ends, lost = (last, azimuth), self._link.lost - lost_before
        if earlier := next((gap for gap in self._gaps if all(map(_is_near, gap[0], ends))), None):
            self._gaps.remove(earlier)
            self._link.forgive(earlier[1] + lost)
            lost = 0
        self._gaps.append((ends, lost))


def _is_near(first: int, second: int) -> bool:
    return abs((first - second + FULL_TURN // 2) % FULL_TURN - FULL_TURN // 2) < _SAME_END
