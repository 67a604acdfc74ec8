"""Timing and tables."""

import time

import numpy as np


def timed(job):
    """Return the seconds that a job takes, and its result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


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
