"""Reading raw recordings: speed against bare velodyne-decoder, memory against length, and the clocks' accuracy."""

import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import velodyne_decoder
from scipy.spatial import cKDTree

import rigcal
from benchmarks.measure import recordings, run_python
from rigcal.simulation.recording_bags import velodyne_message, write_bag
from rigcal.simulation.recording_clocks import HostClock, TriggeredCamera
from rigcal.simulation.recording_packets import SimulatedVelodyne, write_pcap
from rigcal.sync.clock import Stamps
from rigcal.sync.pulses import follow_pulses

MIDNIGHT = 1_704_067_200
READ_ALL = "import rigcal, sys\nfor scan in rigcal.read_scans(sys.argv[1]): pass"


def main() -> None:
    data = recordings()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for suffix in (".pcap", ".bag"):
            short, long = (_record(folder / f"{seconds}{suffix}", seconds) for seconds in (6, 60))
            less, more = (run_python(["-c", READ_ALL, path])[1] for path in (short, long))
            print(f"peak memory, {suffix}: {less:.0f} MB for 6 s, {more:.0f} MB for 60 s: {more / less:.2f}x")
        for capture in (folder / "6.pcap", *([data / "velo-lidarutils/hdl32_example.pcap"] if data else [])):
            bare, ours = (
                _cpu_seconds(read, capture, folder) for read in (velodyne_decoder.read_pcap, rigcal.read_scans)
            )
            print(f"reading {capture.name}: {bare / ours:.2f}x the rate of bare velodyne-decoder")
    _camera_clocks()
    if data:
        _against_nebula(data / "velo-nebula-ros2")


def _record(path: Path, seconds: int) -> Path:
    sensor, host, rng = SimulatedVelodyne(epoch=MIDNIGHT), HostClock(), np.random.default_rng(0)
    stretch = MIDNIGHT, seconds, lambda origins, directions, times: 10 + directions[:, 0]
    if path.suffix == ".pcap":
        write_pcap(path, sensor.packets(*stretch), host, rng)
    else:
        write_bag(path, (velodyne_message("/velodyne_packets", turn, host, rng) for turn in sensor.turns(*stretch)))
    return path


def _cpu_seconds(read: Callable[[Path], Iterable[object]], capture: Path, folder: Path) -> float:
    """The least of several runs. Each reads a fresh copy, so that no index is left over from the last."""
    seconds = []
    for run in range(7):
        copy = Path(shutil.copy(capture, folder / f"copy{run}.pcap"))
        start = time.process_time()
        deque(read(copy), maxlen=0)
        seconds.append(time.process_time() - start)
    return min(seconds)


def _camera_clocks() -> None:
    worst, runs = 0.0, 500
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        camera = TriggeredCamera(
            pulse_period=1 + seed % 2,
            drift=rng.choice([-80e-6, 80e-6]),
            wrap=2**32 / 1e6,
            device_start=4280,
            dropped_share=0.1,
        )
        frames = camera.record(MIDNIGHT - 30 * rng.random(), 30, HostClock(rng.choice([-0.3, 0.3]), 0.02), rng)
        clock = follow_pulses(Stamps(frames.host, frames.device, np.flatnonzero(frames.pps)), None)
        worst = max(worst, np.abs(clock.utc - frames.utc).max() if clock else np.inf)
    print(
        f"camera clocks, {runs} runs across midnight with 80 ppm of drift, a host 0.3 s off, 20 ms of jitter, "
        f"10% of frames dropped and a wrap: the worst frame is {1000 * worst:.4f} ms off"
    )


def _against_nebula(folder: Path) -> None:
    for model in ("vlp16", "vlp32", "vls128"):
        (reference,) = rigcal.read_scans(folder / model / "*.pcd")
        scans = rigcal.read_scans(next((folder / model).glob("*/")))
        distances = min((cKDTree(scan.points).query(reference.points[::10])[0] for scan in scans), key=np.median)
        print(f"{model} against Nebula's cloud: median distance {1000 * np.median(distances):.1f} mm")


if __name__ == "__main__":
    main()
