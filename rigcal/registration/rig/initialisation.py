"""Initialisation of the whole rig: each sensor is placed by consensus with those placed before it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigcal.geometry.transform import Transform
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.consensus import Hypothesis, HypothesisMatch, Pairings, RigidConsensus
from rigcal.registration.rig.pattern_placement import MAX_OFF_CENTRE
from rigcal.registration.rig.views import QUARTER_TURNS, LinkedView, ScanSighting, relabelled
from rigcal.targets.board import Board
from rigcal.targets.observations import BoardInScan, Dropped, View
from rigcal.targets.recurrence import recurrence

# For each view's index, what one sensor may have seen.
Hypotheses = dict[int, list[Hypothesis]]
# Among a few candidates a scan, any one pose can be matched by chance, but hardly two.
MIN_SUPPORT = 1.9
_MIRROR = np.diag([-1.0, 1, 1, 1])
# With no camera in a view, a candidate may stand for the board if its pose recurs at most twice and its size fits.
MIN_LEAD_WEIGHT = 0.4
MAX_LEAD_SIZE_ERROR = 0.15
# Another transform with this share of the best one's support makes it ambiguous.
_RIVAL_SHARE = 0.9


@dataclass(frozen=True)
class LinkSupport:
    """How a sensor was placed: the views in which it and the others saw a board, and those that agree."""

    shared: int
    agreeing: int
    distinct: float
    ambiguous: bool
    # The sum over the agreeing views of how well each does, from zero to one.
    score: float = 0
    # The views in which the others saw a board, and those in which this sensor has anything like one.
    offered: int = 0
    plausible: int = 0


@dataclass(frozen=True, eq=False)
class Initialisation:
    """``poses`` holds root_from_sensor of the sensors that could be placed; ``links`` also tells of those that not."""

    poses: dict[str, Transform]
    views: list[LinkedView]
    links: dict[str, LinkSupport]
    dropped: list[Dropped]

    @property
    def score(self) -> float:
        return sum(link.score for name, link in self.links.items() if name in self.poses)


class Linker:
    def __init__(
        self,
        boards: Sequence[Board],
        views: Sequence[View],
        fits: Mapping[str, CameraFit],
        lidars: Sequence[str],
        mirrored: str | None = None,
    ) -> None:
        """The sensor that is ``mirrored`` is taken to see the mirror image of the world."""
        self._boards, self._views, self._fits = boards, views, fits
        self._hypotheses = {name: self._camera_hypotheses(name, fit) for name, fit in fits.items()}
        self._hypotheses |= {name: self._lidar_hypotheses(name) for name in lidars}
        for hypotheses in self._hypotheses[mirrored].values() if mirrored else ():
            hypotheses[:] = [replace(one, pose=Transform(_MIRROR @ one.pose.matrix @ _MIRROR)) for one in hypotheses]

    def link(self) -> Initialisation:
        """Grow from the best-connected sensor. Cameras go first, as they never mistake the board."""
        groups: list[tuple[dict[str, Transform], dict[str, LinkSupport]]] = []
        for first in sorted(self._hypotheses, key=lambda name: (name not in self._fits, -len(self._hypotheses[name]))):
            if not any(first in poses for poses, _ in groups):
                groups.append(self._grow(first))
        if not groups:
            return Initialisation({}, [], {}, [])
        poses, links = max(groups, key=lambda group: len(group[0]))
        return self._gather(poses, links)

    def _gather(self, poses: dict[str, Transform], links: dict[str, LinkSupport]) -> Initialisation:
        """Keep, in each view, the largest group of sensors that agree on the board under these poses."""
        views, dropped = [], []
        for index, view in enumerate(self._views):
            seeing = [name for name in self._hypotheses if name in poses and index in self._hypotheses[name]]
            leader, anchor, matches = self._largest_group(index, seeing, poses)
            kept = matches if leader in self._fits or len(matches) > 1 else {}
            if leader is not None and kept:
                views.append(self._linked(view, anchor[matches[leader].anchor], matches))
            if len(seeing) > 1:
                dropped += [Dropped(view.name, name, self._why(name, kept)) for name in seeing if name not in kept]
        return Initialisation(poses, views, links, dropped)

    def _grow(self, first: str) -> tuple[dict[str, Transform], dict[str, LinkSupport]]:
        poses, links = {first: Transform()}, dict[str, LinkSupport]()
        while True:
            anchors = self._anchors(poses)
            shared = {
                name: len(anchors.keys() & seen.keys()) for name, seen in self._hypotheses.items() if name not in poses
            }
            for name in sorted(shared, key=lambda name: (name not in self._fits, -shared[name])):
                consensus = Pairings(anchors, self._hypotheses[name]).consensus()
                plausible = sum(any(_is_like_board(one) for one in self._hypotheses[name].get(i, ())) for i in anchors)
                links[name] = replace(_link(shared[name], consensus), offered=len(anchors), plausible=plausible)
                if consensus and (consensus.support >= MIN_SUPPORT or self._is_unique(name, consensus)):
                    poses[name] = consensus.root_from_sensor
                    break
            else:
                return poses, links

    def _is_unique(self, name: str, consensus: RigidConsensus) -> bool:
        """One view places a camera, if the board is coded."""
        coded = [index for index in consensus.matches if not self._boards[self._views[index].board].symmetries]
        return name in self._fits and any(len(self._views[index].images) > 1 for index in coded)

    def _anchors(self, poses: Mapping[str, Transform]) -> Hypotheses:
        anchors: Hypotheses = {}
        for name, seen in self._hypotheses.items():
            if name in poses:
                anchors |= {
                    index: _moved(hypotheses, poses[name]) for index, hypotheses in seen.items() if index not in anchors
                }
        return anchors

    def _largest_group(
        self, index: int, seeing: Sequence[str], poses: Mapping[str, Transform]
    ) -> tuple[str | None, list[Hypothesis], dict[str, HypothesisMatch]]:
        best: tuple[str | None, list[Hypothesis], dict[str, HypothesisMatch]] = None, [], {}
        # Furniture agrees with itself in every view, so a camera leads wherever one saw the board.
        for leader in [name for name in seeing if name in self._fits] or seeing:
            anchor = _moved(self._hypotheses[leader][index], poses[leader])
            for number, hypothesis in enumerate(anchor):
                if leader not in self._fits and not self._may_lead(index, hypothesis):
                    continue
                matches = {leader: HypothesisMatch(number, number, 0)}
                for other in seeing:
                    if other != leader:
                        pairings = Pairings({index: [hypothesis]}, {index: self._hypotheses[other][index]})
                        if match := pairings.matches(poses[other]).get(index):
                            matches[other] = match
                if len(matches) > len(best[2]):
                    best = leader, anchor, matches
                if len(matches) == len(seeing):
                    return best
        return best

    def _may_lead(self, index: int, hypothesis: Hypothesis) -> bool:
        return hypothesis.weight > MIN_LEAD_WEIGHT and self._upright(self._views[index].board, hypothesis) is not None

    def _upright(self, board: int, hypothesis: Hypothesis) -> int | None:
        """The quarter turn that lays a candidate's sides along the board's, if its size fits at all."""
        size = self._boards[board].size or self._usual_size(board)
        assert hypothesis.size is not None
        errors = [np.abs(np.divide(sides, size) - 1).max() for sides in (hypothesis.size, hypothesis.size[::-1])]
        return int(np.argmin(errors)) if min(errors) < MAX_LEAD_SIZE_ERROR else None

    def _usual_size(self, board: int) -> tuple[float, float]:
        sizes = [
            sorted(hypotheses[0].size)
            for seen in self._hypotheses.values()
            for index, hypotheses in seen.items()
            if self._views[index].board == board and hypotheses[0].size and hypotheses[0].weight > MIN_LEAD_WEIGHT
        ]
        short, long = np.median(sizes, axis=0) if sizes else sorted(self._boards[board].pattern_size)
        width, height = self._boards[board].pattern_size
        return (long, short) if width >= height else (short, long)

    def _linked(self, view: View, anchor: Hypothesis, matches: Mapping[str, HypothesisMatch]) -> LinkedView:
        board = self._boards[view.board]
        images = {
            name: relabelled(self._fits[name].sightings[view.name], board, match.turn)
            for name, match in matches.items()
            if name in self._fits
        }
        scans = {
            name: ScanSighting(view.scans[name][m.hypothesis]) for name, m in matches.items() if name not in images
        }
        pose = anchor.pose if images else anchor.pose @ QUARTER_TURNS[self._upright(view.board, anchor) or 0]
        return LinkedView(view.name, view.board, pose, images, scans, view.motion)

    def _why(self, name: str, kept: Mapping[str, HypothesisMatch]) -> str:
        if not kept:
            return "no other sensor saw a board at the same place"
        subject = "the board is not" if name in self._fits else "nothing like the board is"
        return f"{subject} where {', '.join(kept)} saw it: wrongly paired files, a board that moved, or one out of view"

    def _camera_hypotheses(self, name: str, fit: CameraFit) -> Hypotheses:
        seen = {index: view for index, view in enumerate(self._views) if name in view.images and view.name in fit.poses}
        repeats = recurrence([fit.poses[view.name] for view in seen.values()])
        return {
            index: [
                Hypothesis(
                    fit.poses[view.name],
                    (0, *self._boards[view.board].symmetries),
                    self._boards[view.board].size,
                    0,
                    1 / count,
                )
            ]
            for (index, view), count in zip(seen.items(), repeats, strict=True)
        }

    def _lidar_hypotheses(self, name: str) -> Hypotheses:
        found = [(index, one) for index, view in enumerate(self._views) for one in view.scans.get(name, ())]
        hypotheses: Hypotheses = {}
        for (index, one), count in zip(found, recurrence([one.lidar_from_outline for _, one in found]), strict=True):
            centre_gate = _centre_gate(self._boards[self._views[index].board], one)
            hypotheses.setdefault(index, []).append(
                Hypothesis(one.lidar_from_outline, (0, 1, 2, 3), one.size, centre_gate, 1 / count)
            )
        return hypotheses


def _is_like_board(hypothesis: Hypothesis) -> bool:
    """Furniture stands in the same place in every view."""
    return hypothesis.weight > MIN_LEAD_WEIGHT


def _moved(hypotheses: Sequence[Hypothesis], root_from_sensor: Transform) -> list[Hypothesis]:
    return [replace(hypothesis, pose=root_from_sensor @ hypothesis.pose) for hypothesis in hypotheses]


def _centre_gate(board: Board, found: BoardInScan) -> float:
    spare = np.subtract(sorted(board.size or found.size), sorted(board.pattern_size))
    return float(np.clip(spare.max() / 2, 0, MAX_OFF_CENTRE))


def _link(shared: int, consensus: RigidConsensus | None) -> LinkSupport:
    if consensus is None:
        return LinkSupport(shared, 0, 0, False)
    return LinkSupport(
        shared,
        len(consensus.matches),
        consensus.support,
        consensus.rival > _RIVAL_SHARE * consensus.support,
        consensus.score,
    )
