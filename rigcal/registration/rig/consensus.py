"""Sample consensus: which rigid transform makes one sensor's sightings agree with the others' boards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.transform import Transform, kabsch
from rigcal.registration.rig.views import QUARTER_TURNS

# Two sightings agree within these. They are wide: the bundle adjustment drops finer outliers once it knows the noise.
MAX_TILT = np.radians(10)
MAX_ROLL = np.radians(15)
MAX_DEPTH = 0.12
MAX_OFFSET = 0.15
MAX_SIZE_ERROR = 0.3
# So many pairings are scored as whole transforms, and the best of them refined.
MAX_SEEDS = 400
_REFINED_SEEDS = 24
# The points of a board of the usual size that the Kabsch fit matches, as homogeneous columns.
_CORNERS = 0.3 * np.array([[1, 1, 0, 0], [1, -1, 0, 0], [-1, 1, 0, 0], [-1, -1, 0, 0]]).T + [[0], [0], [0], [1]]


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One reading of what a sensor saw: sensor_from_board, up to the quarter turns in ``turns``.

    ``size`` is the outline's, where known. ``centre_gate`` is how far the pattern's centre may lie from the outline's.
    ``weight`` is below one for a pose that recurs, such as furniture's.
    """

    pose: Transform
    turns: tuple[int, ...]
    size: tuple[float, float] | None = None
    centre_gate: float = 0
    weight: float = 1


@dataclass(frozen=True)
class HypothesisMatch:
    """``anchor`` and ``hypothesis`` index the two sides' hypotheses in a view. The latter is ``turn`` quarters off."""

    anchor: int
    hypothesis: int
    turn: int


@dataclass(frozen=True, eq=False)
class RigidConsensus:
    """``support`` counts the distinct poses that agree; ``rival`` is that of the best transform unlike this one."""

    root_from_sensor: Transform
    matches: dict[int, HypothesisMatch]
    support: float
    rival: float
    score: float


class Pairings:
    """Every way to match a sensor's hypotheses with anchors (hypotheses in the root's frame) of the same view."""

    def __init__(
        self, anchors: Mapping[int, Sequence[Hypothesis]], hypotheses: Mapping[int, Sequence[Hypothesis]]
    ) -> None:
        rows = [
            (view, a, g, turn, anchor, hypothesis)
            for view in sorted(anchors.keys() & hypotheses.keys())
            for a, anchor in enumerate(anchors[view])
            for g, hypothesis in enumerate(hypotheses[view])
            for turn in {(quarters - other) % 4 for quarters in hypothesis.turns for other in anchor.turns}
            if _sizes_agree(anchor.size, hypothesis.size, turn)
        ]
        self._labels = np.array([row[:4] for row in rows], int).reshape(-1, 4)
        self._anchors = np.array([row[4].pose.matrix for row in rows]).reshape(-1, 4, 4)
        turns = np.array([turn.matrix for turn in QUARTER_TURNS])[self._labels[:, 3]]
        self._hypotheses = np.array([row[5].pose.matrix for row in rows]).reshape(-1, 4, 4) @ turns
        self._centre_gates = np.array([max(row[4].centre_gate, row[5].centre_gate) for row in rows])
        self._weights = np.array([min(row[4].weight, row[5].weight) for row in rows])
        # Along each axis of an anchor, a hypothesis's place and the cosine of its own axis are linear in the transform.
        axes = self._anchors[:, :3, :3]
        places = np.einsum("nij,nk->jnik", axes, self._hypotheses[:, :, 3])
        cosines = np.einsum("nij,nkj->jnik", axes, self._hypotheses[:, :, :3])
        self._disagreement = np.concatenate([places, cosines]).reshape(6, len(rows), 12)
        self._anchor_offsets = np.einsum("nij,ni->jn", axes, self._anchors[:, :3, 3])
        self._fits: dict[bytes, tuple[Floats, Floats]] = {}

    def matches(self, root_from_sensor: Transform) -> dict[int, HypothesisMatch]:
        costs = self._costs(root_from_sensor.matrix)
        return {view: HypothesisMatch(*rest) for view, *rest in self._labels[self._winners(costs, 1)].tolist()}

    def consensus(self) -> RigidConsensus | None:
        if not len(self._labels):
            return None
        # One pairing fixes a whole transform. The likeliest candidates of poses that do not recur go first.
        order = np.lexsort((self._labels[:, 1] + self._labels[:, 2], -self._weights.round(1)))[:MAX_SEEDS]
        seeds = self._anchors[order] @ np.linalg.inv(self._hypotheses[order])
        rough = np.array([self._support(seed, widen=2) for seed in seeds])
        refined = [self._refine(seed) for seed in seeds[np.argsort(-rough, kind="stable")[:_REFINED_SEEDS]]]
        scores = [self._support(transform.matrix) for transform in refined]
        best = refined[int(np.argmax(scores))]
        # The trace of a rotation is 1 + 2 cos(angle).
        rivals = [other for other in refined if (best.rotation * other.rotation).sum() < 1 + 2 * np.cos(3 * MAX_ROLL)]
        return RigidConsensus(
            best, self.matches(best), self._count(best), max(map(self._count, rivals), default=0), max(scores)
        )

    def _costs(self, root_from_sensor: Floats) -> Floats:
        """Squared disagreement of each pairing; one is the limit."""
        linear = self._disagreement @ root_from_sensor[:3].ravel()
        (x, y, depth), (along_x, along_y, facing) = linear[:3] - self._anchor_offsets, linear[3:]
        tilt, turn = 2 * (1 - facing), 2 * (1 - np.minimum(along_x, along_y))
        offset = (x * x + y * y) / (MAX_OFFSET + self._centre_gates) ** 2
        return tilt / MAX_TILT**2 + turn / MAX_ROLL**2 / 2 + (depth / MAX_DEPTH) ** 2 + offset

    def _winners(self, costs: Floats, limit: float) -> Ints:
        """The best pairing of each view that has one within the limit."""
        within = np.flatnonzero(costs < limit)
        within = within[np.argsort(costs[within], kind="stable")]
        return within[np.unique(self._labels[within, 0], return_index=True)[1]]

    def _support(self, root_from_sensor: Floats, widen: float = 1) -> float:
        costs = self._costs(root_from_sensor) / widen**2
        rows = self._winners(costs, 1)
        return float(self._weights[rows] @ (1 - costs[rows]))

    def _count(self, root_from_sensor: Transform) -> float:
        return float(self._weights[self._winners(self._costs(root_from_sensor.matrix), 1)].sum())

    def _refine(self, matrix: Floats) -> Transform:
        costs = self._costs(matrix)
        for limit in (4, 2, 1, 1):
            rows = np.sort(self._winners(costs, limit))
            if len(rows):
                matrix, costs = self._fit(rows)
        return Transform(matrix)

    def _fit(self, rows: Ints) -> tuple[Floats, Floats]:
        """The transform that these pairings give, and the costs under it. Most seeds soon come to the same pairings."""
        key = rows.tobytes()
        if key not in self._fits:
            matrix = kabsch(_corners(self._anchors[rows]), _corners(self._hypotheses[rows])).matrix
            self._fits[key] = matrix, self._costs(matrix)
        return self._fits[key]


def _corners(poses: Floats) -> Floats:
    return (poses @ _CORNERS).transpose(0, 2, 1)[..., :3].reshape(-1, 3)


def _sizes_agree(first: tuple[float, float] | None, second: tuple[float, float] | None, turn: int) -> bool:
    if first is None or second is None:
        return True
    turned = second[::-1] if turn % 2 else second
    return all(abs(a - b) < MAX_SIZE_ERROR * max(a, b) for a, b in zip(first, turned, strict=True))
