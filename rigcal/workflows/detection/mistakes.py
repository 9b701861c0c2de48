"""Mistakes in a recording that leave a board's views too few, or at odds with each other."""

from collections.abc import Iterator

from rigcal.config.rig import Rig
from rigcal.geometry.planes import scattered_picks
from rigcal.registration.rig.judge import MIN_POSES
from rigcal.targets.in_images.diagnosis import MAX_IMAGES_TO_DECODE, ONE_OF_EACH, shows_identical_boards
from rigcal.verdict import Finding
from rigcal.workflows.detection.observe import Observations

_NAMES_LISTED = 3


def unpaired_names(seen: Observations, sensor: str) -> Finding | None:
    """For a sensor that could not be linked: whether that is because most of its files have no partner.

    That is usual for a faster sensor, or a camera with views for its lens alone. They leave the others' files paired.
    """
    samples, pairing = seen.recording.samples, seen.recording.pairing
    paired = {name: len(samples[name]) - len(unpaired) for name, unpaired in pairing.unpaired.items()}
    mostly_alone = [name for name in samples if paired[name] < len(pairing.unpaired[name])]
    if sensor not in mostly_alone or (paired[sensor] >= MIN_POSES and len(mostly_alone) < len(samples)):
        return None

    def listed(name: str) -> str:
        indices = pairing.unpaired[name] or range(len(samples[name]))
        return f"{name} has {', '.join(samples[name][index].name for index in indices[:_NAMES_LISTED])}"

    other = max((name for name in samples if name != sensor), key=lambda name: len(pairing.unpaired[name]))
    message = (
        f"The files of {sensor} do not pair with the others' by {pairing.method}: {len(pairing.unpaired[sensor])} of "
        f"its {len(samples[sensor])} have no partner. {listed(sensor)}; {listed(other)}."
    )
    advice = (
        "Check that the sensors' clocks agree."
        if pairing.method == "time"
        else "Give the files of one view the same number, or give every sensor a `timestamps` file."
    )
    return Finding("failure", "unpaired_names", message, advice)


def identical_boards(rig: Rig, seen: Observations) -> Iterator[Finding]:
    """The detector takes one of them, and not always the one that the other sensors take."""
    for number, (spec, board) in enumerate(zip(rig.target, seen.boards, strict=True)):
        for camera in seen.recording.cameras:
            views = [view.name for view in seen.views if view.board == number and camera in view.images]
            images = [
                seen.grey_image(views[pick], camera) for pick in scattered_picks(len(views), MAX_IMAGES_TO_DECODE)
            ]
            if shows_identical_boards([image for image in images if image is not None], spec):
                message = f"The images of {camera} show the board '{board.name}' more than once, and only one is used."
                yield Finding("warning", "identical_boards", message, ONE_OF_EACH)
                break
