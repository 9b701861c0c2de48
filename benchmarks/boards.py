"""Boards in images, beside OpenCV: error against rendered truth; boards found, left-out error and speed."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.measure import recordings
from benchmarks.photographs import Shot
from benchmarks.prints import PRINTS, photograph
from rigcal.arrays import Image, rms
from rigcal.config.targets import CharucoSpec, ChessboardSpec, CirclesSpec, HolesSpec, TargetSpec
from rigcal.geometry.transform import Transform
from rigcal.registration.intrinsics.fit import fit_camera
from rigcal.registration.pnp import estimate_board_poses
from rigcal.sensors.cameras.images import read_image, to_grey8
from rigcal.targets.in_images.detect import find_board_in_image
from rigcal.targets.making import make_board
from rigcal.targets.observations import BoardInImage, View
from rigcal.targets.patterns import marker_dictionary, marker_squares

Detector = Callable[[Image, TargetSpec], BoardInImage | None]

CHARUCO = CharucoSpec(squares=(8, 8), square=0.0254, marker=0.01905, dictionary="DICT_4X4_1000")
CHESSBOARDS = {
    "acfr-vlp16/images/*": (7, 5),
    "stereo-vlp32/left/*": (9, 6),
    "garage-vlp16/Image/*": (6, 5),
    "fisheye-ocam/*.jpg": (8, 6),
    "thermal-lepton/*.png": (4, 6),
    "chess-udacity-dashcam/*.jpg": (9, 6),
    "chess-opencv-stereo/left*.jpg": (9, 6),
}
REAL: dict[str, TargetSpec] = {
    **{files: ChessboardSpec(inner_corners=counts, square=0.1) for files, counts in CHESSBOARDS.items()},
    "charuco-photonvision/new_pattern/*": CHARUCO,
    "charuco-photonvision/legacy_pattern/*": CHARUCO,
    "circles-boofcv/regular/*.jpg": CirclesSpec(circles=(10, 8), spacing=0.025),
}
CONDITIONS = {
    "plain": Shot(),
    "gamma and uneven light": Shot(gamma=2.2, shading=1.5),
    "blur and noise": Shot(blur=1.5, noise=5),
    "wide lens": Shot(translation=(0, 0, 0.6), focal=330, barrel=0.25),
}


def whole(found: bool, pixels: np.ndarray | None) -> BoardInImage | None:
    return BoardInImage(np.arange(pixels.size // 2), pixels.reshape(-1, 2)) if found else None


def opencv_sb(grey: Image, spec: ChessboardSpec) -> BoardInImage | None:
    return whole(*cv2.findChessboardCornersSB(grey, spec.inner_corners))


def opencv(grey: Image, spec: TargetSpec) -> BoardInImage | None:
    """OpenCV's usual detector for this kind of board, with its sub-pixel step."""
    if isinstance(spec, ChessboardSpec):
        found, corners = cv2.findChessboardCorners(grey, spec.inner_corners)
        if found:
            pitch = np.linalg.norm(np.diff(corners.reshape(*spec.inner_corners[::-1], 2), axis=0), axis=2)
            half = int(np.clip(0.3 * np.median(pitch), 2, 11))
            corners = cv2.cornerSubPix(grey, corners, (half, half), (-1, -1), (3, 40, 0.001))
        return whole(found, corners)
    if isinstance(spec, CirclesSpec):
        flags = cv2.CALIB_CB_SYMMETRIC_GRID | cv2.CALIB_CB_CLUSTERING
        return whole(*cv2.findCirclesGrid(grey, spec.circles, flags=flags))
    return opencv_markers(grey, spec) if isinstance(spec, HolesSpec) else opencv_charuco(grey, spec)


def opencv_charuco(grey: Image, spec: CharucoSpec) -> BoardInImage | None:
    for legacy in (False, True):
        board = cv2.aruco.CharucoBoard(spec.square_counts, spec.square, spec.marker, marker_dictionary(spec.dictionary))
        board.setLegacyPattern(legacy)
        corners, ids, _, _ = cv2.aruco.CharucoDetector(board).detectBoard(grey)
        if ids is not None and len(ids) > 8:
            return BoardInImage(ids.ravel(), corners.reshape(-1, 2))
    return None


def opencv_markers(grey: Image, spec: HolesSpec) -> BoardInImage | None:
    settings = cv2.aruco.DetectorParameters()
    settings.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    corners, ids, _ = cv2.aruco.ArucoDetector(marker_dictionary(spec.dictionary), settings).detectMarkers(grey)
    order = list(marker_squares(spec))
    if ids is None or not set(ids.ravel()) <= set(order):
        return None
    return BoardInImage(
        np.ravel([4 * order.index(i) + np.arange(4) for i in ids.ravel()]), np.reshape(corners, (-1, 2))
    )


def detectors(spec: TargetSpec) -> dict[str, Detector]:
    return {"rigcal": find_board_in_image, "OpenCV": opencv} | ({"SB": opencv_sb} if spec.type == "chessboard" else {})


def against_truth(kind: str, condition: str) -> None:
    spec, random = PRINTS[kind][0], np.random.default_rng(0)
    shots = [replace(CONDITIONS[condition], rotation=tuple(random.uniform(-0.5, 0.5, 3))) for _ in range(4)]
    figures = []
    for name, detect in detectors(spec).items():
        found = [(shot, detect(photograph(kind, shot), spec)) for shot in shots]
        errors = [shot.errors(seen, make_board(spec)) for shot, seen in found if seen]
        figures.append(f"{name} {rms(np.concatenate(errors)):.3f}" if errors else f"{name} finds none")
    print(f"  {kind}, {condition}: {', '.join(figures)}")


def left_out_rms(seen: list[BoardInImage], spec: TargetSpec, size: tuple[int, int], model: str) -> float:
    """One solver for every detector: each third of the views is judged under a fit on the others."""
    board = make_board(spec)
    views = [View(str(index), 0, {"camera": one}) for index, one in enumerate(seen)]
    errors = []
    for fold in range(3):
        others = [view for index, view in enumerate(views) if index % 3 != fold]
        camera = fit_camera("camera", size, [board], others, model=model).camera
        if camera is None:
            return float("nan")
        for one in seen[fold::3]:
            pose = Transform(estimate_board_poses(camera, [(board, one)])[0])
            projected = camera.project_unchecked(pose.apply(board.points[one.ids]))
            errors.append(np.linalg.norm(projected - one.pixels, axis=1))
    return rms(np.concatenate(errors))


def on_real_images(folder: Path, files: str, spec: TargetSpec) -> None:
    greys = [to_grey8(read_image(file)) for file in sorted(folder.glob(files))]
    found, seconds = {}, {}
    for name, detect in detectors(spec).items():
        start = time.process_time()
        found[name] = [detect(grey, spec) for grey in greys]
        seconds[name] = time.process_time() - start
    model = "fisheye" if files.startswith(("acfr", "fisheye")) else "standard"
    shared = [all(views) for views in zip(*found.values(), strict=True)]
    print(f"  {files}: {len(greys)} images, {sum(shared)} found by all")
    for name, views in found.items():
        judged = [seen for seen, is_shared in zip(views, shared, strict=True) if is_shared]
        error = left_out_rms(judged, spec, greys[0].shape[::-1], model)
        ratio = seconds[name] / seconds["rigcal"]
        print(f"    {name}: finds {sum(map(bool, views))}, left-out RMS {error:.3f} px, {ratio:.1f}x rigcal's CPU time")


def main() -> None:
    print("RMS distance from the rendered truth, px")
    for kind in ("chessboard", "charuco", "circles", "holes"):
        for condition in CONDITIONS:
            against_truth(kind, condition)
    if folder := recordings():
        print("Real images")
        for files, spec in REAL.items():
            on_real_images(folder, files, spec)


if __name__ == "__main__":
    main()
