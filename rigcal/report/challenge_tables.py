"""What the challenge found of one sensor: its nearest rival, the votes, and what the recording could not test."""

from collections.abc import Iterator

import numpy as np

from rigcal.registration.drive.rivals import MIN_LEAD, Rival
from rigcal.registration.problem.challenge import Challenge
from rigcal.registration.problem.sensors import FOCAL_LENGTH, ROTATION, TRANSLATION
from rigcal.report.page import Table

_BLIND_SPOTS = {
    ROTATION: ("a rotation of {:.1f}°", 180 / np.pi),
    TRANSLATION: ("a translation of {:.2f} m", 1),
    FOCAL_LENGTH: ("an error of {:.1f}% in the focal length", 100),
}
_SUPPORT = "How many patches of each kind agree with each pose, in views that did not choose between them."
_VOTES = (
    "Where each kind of measurement alone puts the sensor, against all the others. A kind vetoes the result if that "
    "gap both matters and is beyond chance."
)


def challenge_blocks(challenge: Challenge, rival: Rival | None, moved: bool) -> Iterator[str | Table]:
    if rival:
        yield (
            f"The nearest rival is a pose {np.degrees(rival.angle):.1f}° away. The result leads it by "
            f"{rival.lead:.1f} standard deviations, and needs {MIN_LEAD:.0f}."
        )
        supports = [
            (kind, round(rival.of_winner[kind].amount), round(support.amount), rival.of_winner[kind].lead_over(support))
            for kind, support in rival.support.items()
        ]
        yield Table(("measurement", "the result", "the rival", "lead (sigmas)"), supports, _SUPPORT)
    if challenge.votes:
        votes = [
            (
                vote.kind,
                "vetoes" if vote.is_veto else "agrees",
                f"{np.degrees(vote.angle):.2f}°, {1e3 * vote.distance:.0f} mm",
                f"{vote.sigmas:.1f}",
            )
            for vote in challenge.votes
        ]
        yield Table(("measurement", "vote", "gap", "in sigmas"), votes, _VOTES)
    if moved and (left_out := challenge.left_out):
        yield (
            f"Each of the recording's {left_out.parts} parts was left out in turn. A change that was fitted to the "
            f"others was better than none on {left_out.better_on} of them."
        )
    if challenge.blind_to:
        sizes = [
            _BLIND_SPOTS[kind][0].format(_BLIND_SPOTS[kind][1] * size) for kind, size in challenge.blind_to.items()
        ]
        yield f"This recording would not have shown {' or '.join(sizes)}."
