"""One camera's views, simulated and real, for the benchmark and the tests."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from benchmarks.truth_error import truth_error
from rigcal.arrays import rms
from rigcal.config.targets import CharucoSpec, ChessboardSpec, CirclesSpec
from rigcal.geometry.transform import Transform, retract
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.models import make_camera
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.pnp import estimate_board_poses
from rigcal.sensors.cameras.images import read_image
from rigcal.targets.in_images.detect import find_board_in_image
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage, View


def chessboard(across, down, square=0.03):
    return ChessboardSpec(inner_corners=(across, down), square=square)


BOARD = make_board(chessboard(10, 7, 0.1))
_CHARUCO = CharucoSpec(squares=(8, 8), square=0.0254, marker=0.019, dictionary="DICT_4X4_1000")
RECORDINGS = {
    "chess-opencv-stereo/left*.jpg": chessboard(9, 6),
    "chess-opencv-stereo/right*.jpg": chessboard(9, 6),
    "charuco-photonvision/new_pattern/*": _CHARUCO,
    "charuco-photonvision/legacy_pattern/*": _CHARUCO,
    "thermal-lepton/*.png": chessboard(4, 6),
    "circles-boofcv/regular/*.jpg": CirclesSpec(circles=(10, 8), spacing=0.025),
    "corner-files/*.vnl": chessboard(7, 7),
    "chess-udacity-dashcam/*.jpg": chessboard(9, 6),
    "fisheye-ocam/*.jpg": chessboard(8, 6),
}


@dataclass(frozen=True)
class Case:
    """The camera is named 'cam'. ``truth`` has rows of x, y, z, u, v."""

    image_size: tuple[int, int]
    boards: list
    views: list
    truth: np.ndarray | None = None

    def fit(self, **options):
        return fit_camera("cam", self.image_size, self.boards, self.views, **options)

    def error(self, camera):
        return truth_error(camera.project, self.truth)

    def misses(self, camera):
        """Every corner's distance in pixels, with each flat board posed by plain least squares."""
        distances = []
        for view in self.views:
            board, seen = self.boards[view.board], view.images["cam"]
            start = Transform(estimate_board_poses(camera, [(board, seen)])[0])

            def residuals(step, start=start, points=board.points[seen.ids], pixels=seen.pixels):
                return (camera.project_unchecked(retract(start, step).apply(points)) - pixels).ravel()

            distances.append(np.hypot(*least_squares(residuals, np.zeros(6), method="lm").fun.reshape(-1, 2).T))
        return np.concatenate(distances)

    def opencv(self):
        """OpenCV's five-coefficient fit."""
        seen = [view.images["cam"] for view in self.views]
        points = [self.boards[0].points[one.ids].astype(np.float32) for one in seen]
        pixels = [one.pixels.astype(np.float32) for one in seen]
        matrix, distortion = cv2.calibrateCamera(points, pixels, self.image_size, None, None)[1:3]
        return make_camera("standard", self.image_size, *np.diag(matrix)[:2], *matrix[:2, 2], distortion)


def simulated(camera, count, seed=0, *, boards=(BOARD,), tilt=0.35, distances=(1.3, 4), region=(0, 1), bow=0):
    """Boards about a simulated camera, facing it but for ``tilt``, with centres in a ``region`` of the image."""
    rng, size, views = np.random.default_rng(seed), camera.lens.image_size, []
    while len(views) < count:
        which = len(views) % len(boards)
        points = boards[which].points + np.outer(boards[which].points[:, 0] ** 2, (0, 0, bow))
        ray = camera.lens.rays(rng.uniform(*region, (1, 2)) * size)[0]
        facing = Rotation.align_vectors([ray if tilt else (0, 0, 1)], [(0, 0, 1)])[0]
        turn = facing * Rotation.from_rotvec(rng.normal(0, (tilt, tilt, 0.35)))
        pixels = camera.project(turn.apply(points) + ray * rng.uniform(*distances))
        ids = np.flatnonzero(camera.contains(pixels))
        if len(ids) > len(points) / 2:
            noise = rng.normal(0, camera.corner_noise, (len(ids), 2))
            views.append(View(f"{len(views):04d}", which, {"cam": BoardInImage(ids, pixels[ids] + noise)}))
    pixels = (pixel_grid(size, 25) * 0.91 + 0.045 * np.array(size)).reshape(-1, 2)
    origins, rays = camera.rays(pixels)
    truth = np.vstack([np.hstack([origins + distance * rays, pixels]) for distance in (3, 10, 50)])
    return Case(size, list(boards), views, truth)


def traced(data, name):
    """'inside' or 'outside' of the ray-traced windshield."""
    table = np.genfromtxt(data / f"windshield-traced/{name}.csv", delimiter=",", skip_header=1, dtype=str)
    parts = {view: table[table[:, 0] == view, 1:].astype(float) for view in np.unique(table[:, 0])}
    views = [View(view, 0, {"cam": BoardInImage(rows[:, 0].astype(int), rows[:, 1:])}) for view, rows in parts.items()]
    truth = np.loadtxt(data / f"windshield-traced/{name}_truth.csv", delimiter=",", skiprows=1)
    return Case((1936, 1216), [BOARD], views, truth)


def recorded(data, pattern):
    files, spec = sorted(data.glob(pattern)), RECORDINGS[pattern]
    if pattern.endswith(".vnl"):
        rows = np.array([row[:3] for row in map(str.split, files[0].read_text().splitlines()) if row[0][0] != "#"])
        rows, size = rows[rows[:, 1] != "-"], (640, 480)
        found = {name: BoardInImage(np.arange(49), rows[rows[:, 0] == name, 1:].astype(float)) for name in rows[:, 0]}
    else:
        found = {file.name: find_board_in_image(read_image(file), spec) for file in files}
        size = read_image(files[0]).shape[1::-1]
    return Case(size, [make_board(spec)], [View(name, 0, {"cam": seen}) for name, seen in found.items() if seen])


def left_out_against_opencv(case, folds=3):
    """rigcal's and OpenCV's RMS on views left out of true refits, over all their corners and on a flat board."""
    ours, theirs = [], []
    for fold in range(folds):
        rest = replace(case, views=[view for index, view in enumerate(case.views) if index % folds != fold])
        left_out = replace(case, views=case.views[fold::folds])
        ours.append(left_out.misses(rest.fit().camera))
        theirs.append(left_out.misses(rest.opencv()))
    return tuple(rms(np.concatenate(misses)) for misses in (ours, theirs))
