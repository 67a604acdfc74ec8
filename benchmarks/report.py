"""Timing, tables, and the smoothing that FBP is allowed."""

import subprocess
import sys
import time

import numpy as np
from scipy.ndimage import gaussian_filter

GAUSSIANS = (0, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9, 1.1, 1.35, 1.65, 2, 2.5, 3.1, 3.8)  # Standard deviations, in voxels.
# The peak is read from /proc, since `getrusage` would count that of the parent process too.
RUN = """
import pathlib, sys, time
from tomodsm.cli import main
start = time.perf_counter()
assert not main(sys.argv[1:])
kilobytes = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - start, int(kilobytes) / 1e6)
"""


def smoothings(volume, across):
    """Yield the volume under each Gaussian within slices, and if asked under each one `across` them as well."""
    for within in GAUSSIANS:
        smoothed = gaussian_filter(volume, (0, within, within))
        for sigma in GAUSSIANS[:-2] if across else [0]:
            yield gaussian_filter(smoothed, (sigma, 0, 0))


def timed(job):
    """Return the seconds that a job takes, and its result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def recon(*words):
    """Run `tomodsm recon` in a new process, on Linux. Return its seconds, and its peak memory in GB."""
    done = subprocess.run([sys.executable, "-c", RUN, "recon", *words], check=True, stdout=subprocess.PIPE, text=True)
    return tuple(map(float, done.stdout.split()[-2:]))


def ratio(job, baseline, turns=5):
    """Return the median of the job's time over the baseline's, run in turns after a warm-up."""
    job(), baseline()
    return float(np.median([timed(job)[0] / timed(baseline)[0] for _ in range(turns)]))


def geometric_mean(values):
    return np.exp(np.log(values).mean(0))


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells):
    print(
        "| "
        + " | ".join(f"{cell:.2f}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
        + " |",
        flush=True,
    )
