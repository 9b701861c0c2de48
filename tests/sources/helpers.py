"""What the tests of sources share."""

import time
import warnings
from contextlib import contextmanager, suppress
from threading import Event, Thread

import numpy as np

from rigcal.config.rig import read_rig
from rigcal.errors import InputError, RigcalWarning
from rigcal.files.yaml_files import dump_yaml
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import SimulatedVelodyne, write_pcap

# 2024-01-01 00:00:00 UTC
MIDNIGHT = 1_704_067_200
ROOM = np.array([6.0, 4.0, 2.0])


def room(origins, directions, times):
    """Ranges to the walls of a box about the LiDAR."""
    with np.errstate(divide="ignore"):
        return np.min(np.abs((np.copysign(ROOM, directions) - origins) / directions), axis=1)


def off_the_walls(points):
    return np.abs(np.abs(points) - ROOM).min(axis=1)


def nothing(origins, directions, times):
    return np.full(len(times), np.inf)


def capture(path, duration=0.3, *, start=MIDNIGHT - 100, host=None, ranges=room, **sensor):
    packets = SimulatedVelodyne(epoch=start, **sensor).packets(start, duration, ranges)
    write_pcap(path, packets, host or HostClock(), np.random.default_rng(0))
    return path


def write_rig(folder, **sensors):
    """A sensor whose name starts with "lidar" is one; the rest are cameras unless they say otherwise."""
    typed = {
        name: {"type": "lidar" if name.startswith("lidar") else "camera", **keys} for name, keys in sensors.items()
    }
    (folder / "rig.yaml").write_text(dump_yaml({"sensors": typed}))
    return read_rig(folder / "rig.yaml")


@contextmanager
def running(work):
    stop = Event()
    thread = Thread(target=work, args=(stop,))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)


def survive_damage(path, read, rounds=40, seed=0):
    """Cut the file short and overwrite bytes in it. Reading may succeed or raise InputError, and nothing else."""
    whole, rng = path.read_bytes(), np.random.default_rng(seed)
    for number in range(rounds):
        damaged = np.frombuffer(whole, np.uint8).copy()
        if number % 4 == 0:
            damaged = damaged[: rng.integers(len(whole))]
        else:
            # Headers come first, and are where damage does most harm.
            reach = len(whole) if number % 2 else min(len(whole), 300)
            damaged[rng.integers(reach, size=4)] = rng.choice([0, 255, 57, rng.integers(256)], 4)
        copy = path.with_name(f"damaged{number}{path.suffix}")
        copy.write_bytes(damaged.tobytes())
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=RigcalWarning):
            read(copy)
        copy.unlink()
