"""``rigcal demo --live``: a capture on the simulator, with a person who follows the advice."""

import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rigcal.config.rig import read_rig
from rigcal.files.atomic import StrPath
from rigcal.formats.calibration import Calibration
from rigcal.geometry.transform import Transform, local_coordinates, retract
from rigcal.simulation.board_holder import step_into
from rigcal.simulation.boards import chessboard
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.rigs import SimulatedRig, demo_car
from rigcal.simulation.rooms import garage, person
from rigcal.simulation.scoring import TruthError, truth_error
from rigcal.workflows.capture.feeds import Feed, decoded
from rigcal.workflows.capture.run import Serving, run_capture
from rigcal.workflows.capture.session import Session
from rigcal.workflows.capture.view_folder import ViewFolder

# Small, so that the simulator keeps up beside the capture.
_IMAGE_SIZE = (800, 500)
_BEAMS = 32
_STEPS_A_WALK = 5
# In seconds: a frame, the wait after which the person gives a pose up, and the pause before pressing Finish.
_PERIOD = 0.1
_PATIENCE = 8.0
_LAST_LOOK = 5.0
_ARMS_LENGTH = 0.55
_SHIRT = (0.85, 0.35, 0.12)


def live_demo(output: StrPath, serving: Serving) -> tuple[Calibration, Mapping[str, TruthError]]:
    """The calibration of a stereo pair behind a windshield and a roof LiDAR, and each camera's error."""
    car = demo_car(beams=_BEAMS, image_size=_IMAGE_SIZE)
    cameras = {name: {"type": "camera", "data": name, "model": "windshield"} for name in car.cameras}
    rig = read_rig({"target": chessboard().target, "sensors": {**cameras, "lidar": {"type": "lidar", "data": "lidar"}}})
    folder = ViewFolder(rig, Path(output))
    session = Session(folder, {name: Feed() for name in rig.sensors}, {})
    calibration = run_capture(folder, session, [_Helper(car, session).follow_advice], serving)
    return calibration, {name: truth_error(car, calibration, name, "lidar") for name in car.cameras}


class _Helper:
    """Knows only what the page shows: the outline, and that it is enough."""

    def __init__(self, car: SimulatedRig, session: Session) -> None:
        self._car, self._session, self._rng = car, session, np.random.default_rng()
        self._board, self._scene = chessboard(), garage(np.random.default_rng(0))
        self._renderers = {name: Renderer(one, car.mounts[name], self._scene) for name, one in car.cameras.items()}
        self._pose: Transform | None = None
        self._samples: dict[str, object] = {}

    def follow_advice(self) -> None:
        session = self._session
        self._stand_at(None)
        while not (session.stop.is_set() or session.guide.is_enough):
            target = session.itinerary.target
            if target is None:
                self._wait()
                continue
            pose = step_into(self._car, target.camera, self._board, target.outline, self._rng)
            if pose:
                self._walk_to(pose)
            give_up = time.monotonic() + (_PATIENCE if pose else 0)
            while session.itinerary.target is target and not session.stop.is_set():
                if time.monotonic() > give_up:
                    session.commands.put("skip")
                    give_up += _PATIENCE
                self._wait()
        end = time.monotonic() + _LAST_LOOK
        while time.monotonic() < end and not session.stop.is_set():
            self._wait()

    def _walk_to(self, pose: Transform) -> None:
        start = self._pose or pose
        for share in np.linspace(0, 1, _STEPS_A_WALK + 1)[1:]:
            self._stand_at(retract(start, share * local_coordinates(start, pose)))

    def _stand_at(self, pose: Transform | None) -> None:
        props = []
        if pose:
            away = pose.translation[:2] / np.linalg.norm(pose.translation[:2])
            x, y = pose.translation[:2] + _ARMS_LENGTH * away
            props = [self._board.shape(pose), *person(x, y, np.arctan2(away[1], away[0]), _SHIRT)]
        self._pose = pose
        self._samples = {name: renderer.picture(self._rng, props) for name, renderer in self._renderers.items()}
        for name, lidar in self._car.lidars.items():
            self._samples[name] = lidar.scan(self._scene.with_shapes(props), self._car.mounts[name], self._rng)
        self._wait()

    def _wait(self) -> None:
        for name, content in self._samples.items():
            self._session.feeds[name].publish(decoded(content))
        self._session.stop.wait(_PERIOD)
