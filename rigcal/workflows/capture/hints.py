"""What the page says in large words."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Hint:
    """``tone`` chooses the colour. A board that ``is_pending`` may yet be taken where it stands."""

    headline: str
    detail: str
    tone: Literal["wrong", "wait", "good"]
    is_pending: bool = False


NO_CAMERA = Hint("No image", "No camera is sending.", "wrong")
NO_LIDAR = Hint("No scan", "No LiDAR is sending.", "wrong")
NO_BOARD = Hint("Show the board", "Hold it up with the print towards the cameras.", "wait")
CUT_OFF = Hint("Cut off", "Bring the whole board into the image.", "wrong")
TOO_FAR = Hint("Too far", "Come closer.", "wrong")
MOVING = Hint("Moving", "Hold the board still.", "wait", is_pending=True)
HOLD = Hint("Hold still", "", "good", is_pending=True)
TAKEN = Hint("Got it", "On to the next pose.", "good")
UNDONE = Hint("Undone", "Move the board before it is taken again.", "wait")
NOT_NEW = Hint("Next pose", "This one is taken already.", "wait")
NO_OUTLINE_YET = "The next outline is being worked out. Any new pose helps meanwhile."
FEW_LINES = Hint("Too few lines", "Come closer, and stand the board on a corner.", "wrong")
NOT_IN_SCAN = Hint("Not seen by the LiDAR", "Bring it to the LiDAR's height, clear of walls and of your body.", "wrong")
ENOUGH = Hint("That is enough", "Press Finish, or take more views.", "good")
EXHAUSTED = Hint("That is enough", "More views would add little. Press Finish.", "good")
_TILT = "Tilt the thick edge towards the camera."
INTO_OUTLINE = Hint("Step into the outline", _TILT, "wait")
CLOSER = Hint("Come closer", f"Fill the outline. {_TILT}", "wait")
BACK = Hint("Step back", f"Fit the outline. {_TILT}", "wait")
