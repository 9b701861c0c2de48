"""Random trials on every real drive and set of snapshots: how many are right, refused, false alarms, or wrong.

The arguments are the seed, and the count of trials for each recording.
"""

import sys
from collections import Counter

import numpy as np

from benchmarks.drive_cuts import Cut, trial
from benchmarks.measure import recordings
from rigcal.config.rig import read_rig
from rigcal.recording.recording import open_recording

LENGTHS = {4: 0.1, 12: 0.2, 25: 0.35, 50: 0.35}
# Frames that lie further apart than this, in seconds, cannot be paired by their numbers.
MAX_NUMBERED_GAP = 0.015


def random_cut(folder, rng):
    recording = open_recording(read_rig(folder / "rig.yaml"))
    lidar, camera = next(iter(recording.rig.lidars)), str(rng.choice(list(recording.rig.cameras)))
    count = min(len(recording.samples[name]) for name in (lidar, camera))
    length = min(count, rng.choice(list(LENGTHS), p=list(LENGTHS.values())))
    first = rng.integers(count - length + 1)
    frames, times = range(first, first + length), recording.times
    # Where the stamps lack a delay, nothing says how far apart the frames truly are.
    is_paired = times[lidar] is not None and not (folder / "delays.yaml").exists()
    is_paired = is_paired and np.abs(times[lidar][frames] - times[camera][frames]).max() < MAX_NUMBERED_GAP
    return Cut(folder.name, camera, frames, timed=not (is_paired and rng.random() < 0.25))


def main():
    if (data := recordings()) is None:
        return
    seed, count = map(int, sys.argv[1:] or (0, 20))
    rng, outcomes = np.random.default_rng(seed), Counter()
    for folder in sorted(file.parent for file in data.glob("*/published.yaml")):
        rig = read_rig(folder / "rig.yaml") if (folder / "rig.yaml").exists() else None
        for _ in range(count if rig and rig.lidars and not rig.target else 0):
            cut, command = random_cut(folder, rng), rng.choice(["calibrate", "refine", "check"])
            fault = rng.choice(["none", "focal"] if command == "calibrate" else ["none", "focal", "turn", "shift"])
            outcome = trial(data, cut, command, fault, rng)
            outcomes[outcome] += 1
            print(f"{outcome:11} {cut}, {command}, fault {fault}", flush=True)
    print(dict(outcomes))


if __name__ == "__main__":
    main()
