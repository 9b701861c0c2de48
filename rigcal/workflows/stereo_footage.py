"""Playing a rig's recording, of images or of marker tables, through a StereoMonitor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import rigcal
from rigcal.arrays import Bools
from rigcal.config.rig import Rig
from rigcal.errors import InputError, warn
from rigcal.features.describing import Detector
from rigcal.formats.calibration import Calibration
from rigcal.formats.refinement import Refinement
from rigcal.progress import map_on_all_cores, track
from rigcal.recording.recording import Recording, open_recording
from rigcal.recording.synced_frames import CalibratedRecording, calibrated, choose_pair
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.stereo.observability import Lenses
from rigcal.registration.stereo.online_calibrator import Method
from rigcal.registration.stereo.refinement import FrameHealth, Parameter
from rigcal.report.in_service_pages import TRACKED
from rigcal.sync.pairing import Group
from rigcal.targets.corner_tables import is_corner_table
from rigcal.targets.marker_tables import read_marker_table
from rigcal.workflows.stereo_monitor import StereoMonitor, with_verdict

# Reading a scan costs more than a pair of images, and a few dozen say all there is to say.
MAX_SCANS = 30
_LAST_SCANS = 6


class Footage:
    """The navigation and the LiDARs are read only ``with_other_sensors``, and the LiDARs only ``with_scans`` too.

    ``frames`` and the filter's ``track`` hold what has been played.
    """

    def __init__(
        self,
        rig: Rig,
        calibration: Calibration,
        cameras: tuple[str, str] | None,
        features: Detector,
        method: Method = "two-view",
        lenses: Lenses = "hold",
        with_other_sensors: bool = False,
        with_scans: bool = True,
    ) -> None:
        self._rig, self._calibration, self._method = rig, calibration, method
        self.frames: list[FrameHealth] = []
        self.track: list[tuple[str, dict[str, Parameter]]] = []
        self._names = choose_pair(cameras, calibrated(rig, calibration, "camera", 2), calibration)
        tables = [is_corner_table(rig.cameras[name].data) and not rig.cameras[name].source for name in self._names]
        if tables[0] != tables[1]:
            raise InputError(
                f"{rig.path}: one of {' and '.join(self._names)} has images and one a table. Give both alike."
            )
        self._drive = None
        if not tables[0]:
            if not with_other_sensors:
                rig = rig.model_copy(update={"sensors": rig.cameras})
            lidars = calibrated(rig, calibration, "LiDAR", 0) if with_scans else []
            self._drive = CalibratedRecording(rig, calibration, lidars, self._names)
        self.monitor = StereoMonitor(
            calibration, cameras=self._names, features=features, method=method, lenses=lenses, masks=self._masks()
        )

    def play(self) -> Iterator[FrameHealth]:
        for health in self._play_images(self._drive) if self._drive else self._play_markers():
            self.frames.append(health)
            if tracked := self.monitor.tracked:
                self.track.append((health.frame, {name: tracked[name] for name in TRACKED}))
            yield health

    def evidence(self) -> Evidence | None:
        """What the frames since the last knock say of the pair's pose and lenses. A LiDAR's ranges are not in it."""
        self._play_once()
        return self.monitor._calibrator.evidence(self._names)

    def refine(self) -> Refinement:
        """The pair as it is at the end. A calibration that neither holds nor can be mended gets that verdict."""
        self._play_once()
        refined = self.monitor.refine()
        if refined.adopted:
            return replace(refined, calibration=self._noted(refined))
        if not refined.verdict.trusted:
            return replace(refined, calibration=with_verdict(refined.calibration, refined.verdict))
        return refined

    def _play_once(self) -> None:
        if not self.frames:
            list(self.play())

    def _noted(self, refined: Refinement) -> Calibration:
        changes = {name: round(one.change, 5) for name, one in refined.parameters.items() if one.status == "moved"}
        note = {
            "rigcal": rigcal.__version__,
            "rig": self._rig.path.name,
            "cameras": list(refined.cameras),
            "method": self._method,
            "changes": changes,
        }
        return replace(refined.calibration, made_from={**refined.calibration.made_from, "refined": note})

    def _masks(self) -> tuple[Bools | None, Bools | None]:
        if self._drive and any(self._rig.cameras[name].mask for name in self._names):
            for synced_frame in map(self._drive.synced_frame, self._stereo_groups(self._drive.recording)):
                if len(synced_frame.shots) == 2:
                    return synced_frame.shots[self._names[0]].mask, synced_frame.shots[self._names[1]].mask
        return None, None

    def _play_images(self, drive: CalibratedRecording) -> Iterator[FrameHealth]:
        groups, played, posed = _with_fewer_scans(self._stereo_groups(drive.recording), drive.lidars), 0, 0
        for synced_frame, group in zip(map_on_all_cores(drive.synced_frame, groups, "Watching"), groups, strict=True):
            for problem in synced_frame.unreadable:
                warn(f"{problem} Skipped.")
            if len(synced_frame.shots) < 2:
                continue
            first, second = (synced_frame.shots[name] for name in self._names)
            first_from_root = first.frame_from_camera.inverse()
            clouds = [
                (first_from_root @ sweep.frame_from_lidar).apply(sweep.moved) for sweep in synced_frame.sweeps.values()
            ]
            pose = synced_frame.world_from_root and synced_frame.world_from_root @ first.frame_from_camera
            points = np.concatenate(clouds) if clouds else None
            health = self.monitor.update(first.image, second.image, world_from_first=pose, points=points)
            played, posed = played + 1, posed + (pose is not None)
            yield replace(health, frame=self._name(drive.recording, group))
        if not played:
            raise InputError(f"{self._rig.path}: no pair of images could be read. Check the files named above.")
        if drive.trajectory and posed < played:
            warn(f"The navigation covers {posed} of {played} frames. The others' motion comes from the images alone.")
        for lidar in drive.lidars:
            if not any(lidar in group.members for group in groups):
                warn(f"No scan of '{lidar}' pairs with a frame, so it is not used. Check its times or numbers.")

    def _play_markers(self) -> Iterator[FrameHealth]:
        tables = {
            name: read_marker_table(self._rig.cameras[name].data, self._calibration.camera(name).image_size)
            for name in self._names
        }
        samples = {name: table[0] for name, table in tables.items()}
        recording = open_recording(self._rig, self._calibration, ready_made=samples, only=self._names)
        for group in track(self._stereo_groups(recording), "Watching"):
            first, second = (tables[name][1][group.members[name]] for name in self._names)
            yield replace(self.monitor.update_markers(first, second), frame=self._name(recording, group))

    def _stereo_groups(self, recording: Recording) -> list[Group]:
        groups = [group for group in recording.groups if set(self._names) <= set(group.members)]
        if not groups:
            first, second = self._names
            raise InputError(
                f"{self._rig.path}: no frame of '{first}' pairs with one of '{second}'. Check their times."
            )
        return sorted(groups, key=lambda group: group.members[self._names[0]]) if groups[0].time is None else groups

    def _name(self, recording: Recording, group: Group) -> str:
        return recording.samples[self._names[0]][group.members[self._names[0]]].name


def _with_fewer_scans(groups: list[Group], lidars: list[str]) -> list[Group]:
    scanned = [at for at, group in enumerate(groups) if set(lidars) & set(group.members)]
    kept = {*scanned[:: 1 + len(scanned) // MAX_SCANS], *scanned[-_LAST_SCANS:]}
    return [
        group if at in kept else replace(group, members={n: i for n, i in group.members.items() if n not in lidars})
        for at, group in enumerate(groups)
    ]
