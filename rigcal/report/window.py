"""Clouds and frames in an Open3D window."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from rigcal.arrays import Floats, Image, unit
from rigcal.errors import InputError, warn
from rigcal.formats.calibration import Calibration
from rigcal.geometry.open3d_import import import_open3d
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import pixel_grid

_AXIS_LENGTH = 0.15
_FRUSTUM_LENGTH = 0.3
_LETTER_HEIGHT = 0.045
_TOWARDS_VIEWER = (-0.85, 0.2, 0.5)
# Text is made in the x-y plane; this stands it up to be read from behind the vehicle.
_UPRIGHT = np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]])


class Window:
    def __init__(self, title: str) -> None:
        self._open3d = import_open3d("The window")
        self._viewer = self._open3d.visualization.VisualizerWithKeyCallback()
        if not self._viewer.create_window(title, 1280, 800):
            raise InputError("No window could be opened. Check that the display is running, and that it has OpenGL.")
        options = self._viewer.get_render_option()
        options.background_color, options.point_size, options.light_on = (0.09, 0.1, 0.13), 2, False
        options.mesh_show_back_face = True
        self._extent: list[Floats] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._viewer.destroy_window()

    def add_frames(self, calibration: Calibration, frame: str) -> None:
        """Each frame's axes (x red, y green, z blue) and name, a line to its parent, and each camera's view."""
        poses = {name: calibration.transform(frame, name) for name in calibration.tree.frames}
        for name, pose in poses.items():
            axes = self._open3d.geometry.TriangleMesh.create_coordinate_frame(_AXIS_LENGTH)
            self._viewer.add_geometry(axes.transform(pose.matrix))
            self._add_label(name, pose)
            self._extent.append(pose.translation)
        for child, joint in calibration.tree.joints.items():
            self._add_line([poses[joint.parent].translation, poses[child].translation], (0.6, 0.6, 0.6))
        for name, camera in calibration.cameras.items():
            grid = poses[name].apply(_FRUSTUM_LENGTH * camera.unproject(pixel_grid(camera.image_size, 9)))
            for side in (grid[0], grid[-1], grid[:, 0], grid[:, -1]):
                self._add_line([poses[name].translation, *side, poses[name].translation], (0.95, 0.75, 0.2))

    def add_clouds(self, count: int, load: Callable[[int], tuple[Floats, Floats]]) -> None:
        """One cloud at a time, from points and colours in 0..1. The keys N and B step on and back."""
        cloud, shown = self._open3d.geometry.PointCloud(), 0

        def show(index: int) -> None:
            cloud.points, cloud.colors = (self._open3d.utility.Vector3dVector(part) for part in load(index))

        def step(by: int) -> bool:
            nonlocal shown
            shown = (shown + by) % count
            try:
                show(shown)
            except InputError as error:
                warn(f"{error} Skipped.")
            return True

        show(0)
        self._viewer.add_geometry(cloud)
        if len(cloud.points):
            self._extent += [*np.percentile(np.asarray(cloud.points), (10, 90), axis=0)]
        self._viewer.register_key_callback(ord("N"), lambda _: step(1))
        self._viewer.register_key_callback(ord("B"), lambda _: step(-1))

    def run(self) -> None:
        self._aim()
        self._viewer.run()

    def picture(self) -> Image:
        self._aim()
        self._viewer.poll_events()
        rgb = np.asarray(self._viewer.capture_screen_float_buffer(do_render=True))
        return np.rint(255 * rgb[..., ::-1]).astype(np.uint8)

    def _aim(self) -> None:
        """Look from behind and above at the bulk of what is shown; a few far points must not shrink it to a dot."""
        if not self._extent:
            return
        low, high = np.min(self._extent, axis=0), np.max(self._extent, axis=0)
        back, extent = unit(_TOWARDS_VIEWER), max(float(np.linalg.norm(high - low)), 2.0)
        right = unit(np.cross((0, 0, 1), back))
        axes = np.column_stack([right, np.cross(right, back), -back])
        control = self._viewer.get_view_control()
        settings = control.convert_to_pinhole_camera_parameters()
        settings.extrinsic = Transform.from_parts(axes, (low + high) / 2 + 0.75 * extent * back).inverse().matrix
        control.convert_from_pinhole_camera_parameters(settings, allow_arbitrary=True)

    def _add_line(self, points: Any, colour: tuple[float, float, float]) -> None:
        points = np.array(points)[np.isfinite(points).all(axis=1)]
        pairs = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))]).astype(np.int32)
        utility = self._open3d.utility
        line = self._open3d.geometry.LineSet(utility.Vector3dVector(points), utility.Vector2iVector(pairs))
        self._viewer.add_geometry(line.paint_uniform_color(colour))

    def _add_label(self, name: str, pose: Transform) -> None:
        # Open3D's font has only ASCII.
        text = "".join(letter if "!" <= letter <= "~" else "_" for letter in name)
        label = self._open3d.t.geometry.TriangleMesh.create_text(text, depth=0.5).to_legacy()
        label.translate((0, 0, 0), relative=False).scale(_LETTER_HEIGHT / 12, (0, 0, 0)).rotate(_UPRIGHT, (0, 0, 0))
        label.translate(pose.translation + np.array([0, 0, 1.3 * _AXIS_LENGTH]))
        self._viewer.add_geometry(label.paint_uniform_color((1, 1, 1)))
