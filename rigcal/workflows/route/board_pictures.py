"""The pictures of a board's report. They read images and scans again, so that none has to stay in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.visibility import Shot
from rigcal.fusion.whole_scan import colours_of_scan
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.progress import map_on_all_cores
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.on_board import places_on_board
from rigcal.registration.rig.views import LinkedView
from rigcal.report.board_stack import STACK_EXPLAINED, BoardStack, grid_around, stack_picture
from rigcal.report.overlays import OVERLAYS_EXPLAINED, overlay_picture
from rigcal.report.page import Picture, Section
from rigcal.report.pictures import or_placeholder, warn_of_failure
from rigcal.sensors.cameras.images import to_colour8
from rigcal.targets.in_images.outline import BoardGrid
from rigcal.workflows.detection.observe import Observations

# More images than this make the stack no sharper. All scans are stacked.
MAX_STACKED_IMAGES = 12
MAX_STACKS = 40
# The grey levels of an image that count as ink and as paper.
_CONTRAST_QUANTILES = (0.1, 0.9)
_LIDAR_ERRORS = ("plane_mm", "edge_mm", "pattern_mm")


@dataclass(frozen=True, eq=False)
class BoardPictures:
    """``solved`` is the model that placed the boards, and ``shown`` the one whose transforms are drawn.

    ``errors`` are the report's rows for each view and sensor.
    """

    seen: Observations
    solved: RigModel
    shown: RigModel
    views: Sequence[LinkedView]
    errors: Sequence[Mapping[str, Any]]

    def sections(self) -> Iterator[Section]:
        if stacks := self._stacks():
            yield Section("All views on the board", [*stacks, STACK_EXPLAINED])
        if overlays := self._overlays():
            yield Section("Scans over images", [*overlays, OVERLAYS_EXPLAINED])

    def coloured_scans(self) -> dict[str, tuple[Floats, Image]]:
        """By LiDAR, a typical view's points in its own frame, and their colours."""
        try:
            return self._coloured_scans()
        except Exception as error:
            warn_of_failure(error)
            return {}

    def _coloured_scans(self) -> dict[str, tuple[Floats, Image]]:
        coloured = {}
        for lidar in self.shown.lidars:
            views = self._by_error([view for view in self._standing if lidar in view.scans])
            if views and (scan := self.seen.scan((view := views[len(views) // 2]).name, lidar)):
                shots = [
                    Shot(self.shown.cameras[name], self.shown.poses[name], to_colour8(image))
                    for name in view.images
                    if (image := self._image(view, name)) is not None
                ]
                points = Lidar(self.shown.range_offset(lidar)).correct(scan.points)
                coloured[lidar] = points, colours_of_scan(points, self.shown.poses[lidar], shots)
        return coloured

    @property
    def _standing(self) -> list[LinkedView]:
        return [view for view in self.views if view.scans and view.motion is None]

    def _stacks(self) -> list[Picture]:
        shared = {
            (camera, lidar, board): [
                v for v in self._standing if v.board == board and {camera, lidar} <= set(v.sensors)
            ]
            for camera, lidar, board in product(self.shown.cameras, self.shown.lidars, range(len(self.shown.boards)))
        }
        chosen = [(camera, lidar, views) for (camera, lidar, _), views in shared.items() if views][:MAX_STACKS]
        return [self._stack_picture(*choice) for choice in chosen]

    @or_placeholder
    def _stack_picture(self, camera: str, lidar: str, views: Sequence[LinkedView]) -> Picture:
        return stack_picture(self._stack(camera, lidar, views), f"{camera} and {lidar}, {len(views)} views.")

    def _stack(self, camera: str, lidar: str, views: Sequence[LinkedView]) -> BoardStack:
        outline = self.solved.vectors["outline", self.solved.boards[views[0].board].name]
        grid, places, shades, edges = grid_around(outline), [], [], []
        for view in views:
            board_from_lidar = self._camera_from_board(camera, view).inverse() @ self.shown.transform(camera, lidar)
            found = view.scans[lidar].found
            places.append(places_on_board(np.vstack([found.points, found.lost_rays]), board_from_lidar))
            own = found.shades if len(found.shades) else np.ones(len(found.points))
            shades.append(np.concatenate([own, np.zeros(len(found.lost_rays))]))
            edges.append(places_on_board(found.edge_rays, board_from_lidar))
        image = self._stacked_images(camera, views, grid)
        return BoardStack(grid, outline, image, np.vstack(places), np.concatenate(shades), np.vstack(edges))

    def _stacked_images(self, camera: str, views: Sequence[LinkedView], grid: BoardGrid) -> Floats:
        """For corners that came as a table, the print as it should be."""
        shape = (2 * grid.counts[::-1] + 1).tolist()
        if camera not in self.seen.recording.cameras:
            inks = self.solved.boards[views[0].board].inks
            places = (np.moveaxis(np.indices(shape)[::-1], 0, -1) - grid.counts) * grid.pixel
            return 1 - inks[0].cover(places, grid.pixel) if inks else np.ones(shape)

        def rectified(view: LinkedView) -> Floats:
            grey = self.seen.grey_image(view.name, camera)
            assert grey is not None
            levels = grid.rectify(grey, self.shown.cameras[camera], self._camera_from_board(camera, view))
            black, white = np.quantile(
                np.append(levels[::4, ::4][np.isfinite(levels[::4, ::4])], 0), _CONTRAST_QUANTILES
            )
            return (levels - np.float32(black)) / np.float32(max(white - black, 1))

        sums, counts = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
        chosen = [views[index] for index in scattered_picks(len(views), MAX_STACKED_IMAGES)]
        for levels in map_on_all_cores(rectified, chosen, "Drawing"):
            is_seen = np.isfinite(levels)
            sums += np.where(is_seen, levels, 0)
            counts += is_seen
        return sums / np.where(counts > 0, counts, np.nan)

    def _camera_from_board(self, camera: str, view: LinkedView) -> Transform:
        return self.solved.poses[camera].inverse() @ view.root_from_board

    def _overlays(self) -> list[Picture]:
        chosen = []
        for camera in self.shown.cameras:
            views = self._by_error([view for view in self._standing if camera in view.images])
            labelled = {views[len(views) // 2]: "a typical view", views[-1]: "the worst view"} if views else {}
            chosen += [(camera, view, label) for view, label in reversed(labelled.items())]

        @or_placeholder
        def draw(choice: tuple[str, LinkedView, str]) -> Picture:
            camera, view, label = choice
            points, edges = (self.shown.poses[camera].inverse().apply(own) for own in self._in_root(view))
            caption = f"{camera}, {label}: {view.name}"
            return overlay_picture(
                self._image(view, camera), self.shown.cameras[camera], points, edges, caption, len(chosen)
            )

        return list(map_on_all_cores(draw, chosen, "Drawing"))

    def _by_error(self, views: Sequence[LinkedView]) -> list[LinkedView]:
        squares: dict[str, float] = {}
        for row in self.errors:
            squares[row["view"]] = max(squares.get(row["view"], 0), sum((row[key] or 0) ** 2 for key in _LIDAR_ERRORS))
        return sorted(views, key=lambda view: squares.get(view.name, 0))

    def _image(self, view: LinkedView, camera: str) -> Image | None:
        source = self.seen.recording.cameras.get(camera)
        return source.read(self.seen.shots[view.name].images[camera]) if source else None

    def _in_root(self, view: LinkedView) -> tuple[Floats, Floats]:
        """A view's scans, and where its grazing rays meet the plane of the board's own points."""
        points, edges = list[Floats]([np.zeros((0, 3))]), list[Floats]()
        for name, sighting in view.scans.items():
            lidar, pose = Lidar(self.shown.range_offset(name)), self.shown.poses[name]
            if scan := self.seen.scan(view.name, name):
                points.append(pose.apply(lidar.correct(scan.points)))
            edges.append(pose.apply(lidar.correct(sighting.found.edge_points[sighting.edges])))
        return np.vstack(points), np.vstack(edges)
