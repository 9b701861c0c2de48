"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

# The 95% point of chi-square with six degrees of freedom.
CHI_SQUARE_95 = 12.59


def recordings() -> Path | None:
    folder = os.environ.get("RIGCAL_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    print("RIGCAL_DATA does not name the folder of real recordings: the figures on real data are skipped.")
    return None


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, as the least disturbed one."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


# A child's peak memory starts at its parent's size, so a small process stands between the benchmark and the work.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_python(arguments: Sequence[object]) -> tuple[float, float]:
    """The seconds and the peak megabytes of a fresh Python process."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    seconds, peak = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    return float(seconds), float(peak) / (1e6 if sys.platform == "darwin" else 1e3)
