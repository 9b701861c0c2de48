"""What the page says, and when a view is taken. The frames' times are made up."""

import numpy as np
import pytest

from rigcal.config.rig import read_rig
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform
from rigcal.registration.guidance.surroundings import FieldOfView
from rigcal.sensors.cameras.images import decode_image, read_image
from rigcal.simulation.rendering import Renderer
from rigcal.simulation.scene import Scene
from rigcal.simulation.scoring import true_calibration
from rigcal.workflows.capture import hints
from rigcal.workflows.capture.feeds import Frame, decoded
from rigcal.workflows.capture.guide import Guide
from rigcal.workflows.capture.view_folder import ViewFolder
from rigcal.workflows.capture.watcher import MIN_LINES, Watcher


class Stage:
    def __init__(self, recorded, folder):
        self.truth, self.time = recorded.truth, 0
        self.folder = ViewFolder(read_rig(recorded.rig), folder)
        self.images = [read_image(path) for path in sorted(recorded.rig.parent.glob("camera/*"))]
        self.scans = [view.scans["lidar"] for view in self.truth.views]
        self.restart()

    def restart(self):
        self.watcher = Watcher(self.folder)
        self.watcher.follow(Guide(), ["camera"])

    def show(self, image, scan, looks=1):
        for _ in range(looks):
            self.time += 0.3
            frames = {"camera": Frame(self.time, decoded(image)), "lidar": Frame(self.time, decoded(scan))}
            sight = self.watcher.look(frames, [])
        return sight

    def hold(self, view, looks=5):
        return self.show(self.images[view], self.scans[view], looks)

    def picture(self, camera_from_board):
        rig = self.truth.rig
        sheet = self.truth.boards[0].shape(rig.mounts["camera"] @ camera_from_board)
        renderer = Renderer(rig.cameras["camera"], rig.mounts["camera"], Scene([]))
        return renderer.picture(np.random.default_rng(0), [sheet])


@pytest.fixture
def stage(recorded, tmp_path):
    return Stage(recorded, tmp_path)


def test_a_view_is_taken_once_it_is_still_and_new_and_can_be_undone(stage):
    assert [stage.hold(view, looks=1).hint for view in (0, 1, 0, 1, 2, 1)] == [hints.MOVING] * 6
    assert stage.watcher.finish() == {}
    sight = stage.hold(0, looks=8)
    assert (sight.hint, stage.watcher.finish()) == (hints.TAKEN, {1: ["lidar", "camera"]})
    assert np.array_equal(read_image(stage.folder.path("camera", 1)), stage.images[0])

    on_board = stage.truth.sensor_from_board("lidar", stage.truth.views[0]).inverse().apply(stage.scans[0].points)
    rings = stage.scans[0].ring[(np.abs(on_board) < (0.5, 0.35, 0.06)).all(axis=1)]
    assert sight.lines["lidar"] == pytest.approx(len(set(rings)), abs=1)

    stage.hold(1)
    assert stage.hold(0).hint == hints.NOT_NEW
    stage.watcher.undo()
    assert (stage.hold(1).hint, list(stage.watcher.finish())) == (hints.UNDONE, [1])
    stage.restart()
    assert stage.hold(0).hint == hints.TAKEN
    stage.hold(1)
    assert list(stage.watcher.finish()) == [1, 2]


def test_a_board_that_leaves_at_the_last_moment_is_not_taken(stage):
    assert stage.hold(0, looks=3).hint == hints.HOLD
    stage.hold(1, looks=1)
    assert stage.watcher.finish() == {}


def test_it_says_what_is_wrong(stage):
    scan, blank = stage.scans[0], np.full_like(stage.images[0], 128)
    assert stage.watcher.look({}, ["camera", "lidar"]).hint == hints.NO_CAMERA
    assert stage.watcher.look({"camera": Frame(0, decoded(blank))}, ["lidar"]).hint == hints.NO_LIDAR
    assert stage.show(blank, scan).hint == hints.NO_BOARD
    assert stage.show(stage.picture(Transform.from_rpy((0, 0, 0), (0, 0, 7.9))), scan).hint == hints.TOO_FAR
    stage.show(stage.picture(Transform.from_rpy((0, 0, 0), (1.05, 0, 2.5))), scan)
    assert stage.show(stage.picture(Transform.from_rpy((0, 0, 0), (1.6, 0, 2.5))), scan).hint == hints.CUT_OFF

    floor = scan.select(scan.ring == 0)
    assert stage.show(stage.images[0], floor, looks=4).hint.headline == hints.NOT_IN_SCAN.headline
    assert stage.watcher.finish() == {}
    stage.watcher.take_now()
    stage.show(stage.images[0], floor)
    assert list(stage.watcher.finish()) == [1]

    broken = stage.watcher.look({"camera": Frame(99, lambda: decode_image(b"junk", "/image"))}, [])
    assert broken.problems["camera"].startswith("/image")


def test_too_few_lines_are_counted_where_the_solution_expects_the_board(stage):

    rig, scan = stage.truth.rig, stage.scans[0]
    fields = {"lidar": FieldOfView.of(scan.points)}
    stage.watcher.follow(Guide(rig.mounts, true_calibration(rig).cameras, fields), ["camera"])
    assert stage.hold(0, looks=1).lines["lidar"] >= MIN_LINES
    centre = stage.truth.sensor_from_board("lidar", stage.truth.views[0]).translation
    middle = int(scan.ring[np.linalg.norm(scan.points - centre, axis=1).argmin()])
    sight = stage.show(stage.images[0], scan.select(np.isin(scan.ring, (middle, middle + 1))))
    assert (sight.hint.headline, sight.lines) == (hints.FEW_LINES.headline, {"lidar": 2})


def test_only_a_new_folder_or_its_own_is_used(recorded, stage, tmp_path):
    rig = stage.folder.rig
    with pytest.raises(InputError, match="would be replaced"):
        ViewFolder(rig, recorded.rig.parent).claim()
    (tmp_path / "other" / "camera").mkdir(parents=True)
    with pytest.raises(InputError, match="not an earlier capture's"):
        ViewFolder(rig, tmp_path / "other").claim()
    stage.folder.claim()
    stage.folder.save(1, {"lidar": stage.scans[0]})
    stage.folder.claim()
    larger = rig.model_copy(update={"target": (rig.target[0].model_copy(update={"square": 0.11}),)})
    with pytest.raises(InputError, match="another board"):
        ViewFolder(larger, tmp_path).claim()
