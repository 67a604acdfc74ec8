"""Timing, tables, and the smoothing that FBP is allowed."""

import os
import subprocess
import sys
import time

import numpy as np
from scipy.ndimage import gaussian_filter

GAUSSIANS = (0, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9, 1.1, 1.35, 1.65, 2, 2.5, 3.1, 3.8)  # Standard deviations, in voxels.
# The peak is read from /proc, since `getrusage` would count that of the parent process too.
MEASURED = """
import pathlib, sys, time
start = time.perf_counter()
{}
kilobytes = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - start, int(kilobytes) / 1e6)
"""
RECON = "from tomodsm.cli import main; assert not main(['recon', *sys.argv[1:]])"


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


def recon(*words, **environment):
    """Run `tomodsm recon` in a new process, on Linux. Return its seconds, and its peak memory in GB."""
    return in_a_new_process(RECON, *words, **environment)


def in_a_new_process(code, *words, **environment):
    command = [sys.executable, "-c", MEASURED.format(code), *words]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
    return tuple(map(float, done.stdout.split()[-2:]))


def ratio(job, baseline, turns=5):
    """Return the median of the job's time over the baseline's, run in turns after a warm-up."""
    job(), baseline()
    return float(np.median([timed(job)[0] / timed(baseline)[0] for _ in range(turns)]))


def geometric_mean(values):
    return np.exp(np.log(values).mean(0))


def least_in_bold(scores):
    return [f"**{score:.2f}**" if score == min(scores) else f"{score:.2f}" for score in scores]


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
