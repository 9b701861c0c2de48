"""The car of Vezeteu, "Stereo-Camera-LiDAR Calibration for Autonomous Driving" (Aalto, 2021), as configs/ has it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.files.atomic import StrPath, write_text
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.simulation.boards import chessboard, one_hole_board
from rigcal.simulation.cameras import SimulatedCamera
from rigcal.simulation.capture import Capture, SimulatedView, simulate
from rigcal.simulation.folder import write_images
from rigcal.simulation.glass import windshield
from rigcal.simulation.laser_layouts import vls128
from rigcal.simulation.lenses import plain_lens
from rigcal.simulation.lidars import SCAN_PERIOD, SpinningLidar
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import Packet, SimulatedVelodyne, write_pcap
from rigcal.simulation.rigs import SimulatedRig, Station
from rigcal.simulation.rooms import garage

HALL = (25.0, 17.0, 4.0)
# The thesis's Table 8, outside the car.
_RIGHT_FROM_LEFT = Transform.from_rpy(np.radians([0.87, 22.65, -0.83]), (-0.96, 0, 0.2))
_IMAGE_SIZE = (1936, 1216)
_FIELD_DEG = 70.5
_START = 1_700_000_000
_PULSE_PERIOD = 2
# A pose is recorded for these seconds before its pulse and after it, which leaves one whole turn.
_AROUND_PULSE = 0.6 * SCAN_PERIOD
_HOST = HostClock(offset=0.08, jitter=0.002)


def thesis_car() -> SimulatedRig:
    """A VLS-128 on the roof, and the toed-in pair 'left' and 'right' behind the windshield, with known lenses."""
    rng = np.random.default_rng(0)
    cameras = {
        name: SimulatedCamera(plain_lens(rng, _IMAGE_SIZE, _FIELD_DEG), windshield(rng, sideways_deg=sideways))
        for name, sideways in (("left", -4), ("right", 4))
    }
    left = Transform.from_rpy((0, 0, np.radians(-11)), (0.66, 0.48, 1.42)) @ BODY_FROM_OPTICAL
    mounts = {
        "velodyne": Transform.from_rpy((0.005, -0.01, 0.02), (0, 0, 1.9)),
        "left": left,
        "right": left @ _RIGHT_FROM_LEFT.inverse(),
    }
    # Only its physics and its fan are used: the packets fire the beams.
    lidar = SpinningLidar(elevations=np.sort(vls128().elevations), steps=1, range_offset=0.012, dark_bias=0.008)
    stations = Station(("left", "right", "velodyne"), (1.8, 3)), Station(("right", "left", "velodyne"), (2.4, 5))
    return SimulatedRig({"velodyne": lidar}, cameras, mounts, stations)


def write_thesis_recording(folder: StrPath, views: int = 20, seed: int = 0) -> Capture:
    """The thesis's two boards in a hall, one pose at each pulse of the GNSS: raw packets, images and their times."""
    root, rng = Path(folder), np.random.default_rng(seed)
    boards = [chessboard((10, 7), 0.1), one_hole_board()]
    capture = simulate(thesis_car(), views, seed=seed, boards=boards, scene=garage(rng, size=HALL))
    pulses = _START + _PULSE_PERIOD * np.arange(views, dtype=float)
    for name in capture.rig.cameras:
        write_images(capture, name, root)
        stamps = zip(capture.views, _HOST.stamp(pulses, rng), strict=True)
        rows = [f"{view.name}.jpg,{stamp:.6f},1\n" for view, stamp in stamps]
        write_text(root / f"{name}.csv", "file,host_time,pps\n" + "".join(rows))
    bursts = (_packets(capture, view, pulse, rng) for view, pulse in zip(capture.views, pulses.tolist(), strict=True))
    write_pcap(root / "velodyne.pcap", (packet for burst in bursts for packet in burst), _HOST, rng)
    return capture


def _packets(capture: Capture, view: SimulatedView, pulse: float, rng: np.random.Generator) -> Iterator[Packet]:
    lidar, mount = capture.rig.lidars["velodyne"], capture.rig.mounts["velodyne"]
    scene, layout = capture.scene.with_shapes(view.props), vls128()

    def returns(origins: Floats, directions: Floats, _: Floats) -> tuple[Floats, Floats]:
        beams = np.arange(len(origins)) % len(layout.elevations)
        rays = mount.apply(origins), directions @ mount.rotation.T
        ranges, intensities = lidar.measure(scene, *rays, mount.rotation[:, 2], beams, rng)
        assert intensities is not None
        return ranges, intensities

    return SimulatedVelodyne(epoch=_START, layout=layout).packets(pulse - _AROUND_PULSE, 2 * _AROUND_PULSE, returns)
