"""Alignment beside TomoPy's `align_joint`: error in pixels and time, for random shifts of 3 pixels. About 3 minutes."""

import contextlib
import io
import tempfile

import beads
import numpy as np
import tomopy
from report import header, row, timed

from tomodsm.preparation import find_shifts

SHAPE = 48, 96
CASES = {  # Beads, their height, the radius that they fill, the rod's, views, degrees and noise.
    "beads in air": (12, 12, 34, 0, 60, 180, 0.02),
    "the same, 120 degrees": (12, 12, 34, 0, 41, 120, 0.02),
    "the same, 10% noise": (12, 12, 34, 0, 60, 180, 0.1),
    "a rod taller than the detector": (60, 36, 34, 36, 60, 180, 0.02),
    "a rod wider than the detector": (90, 36, 58, 60, 60, 180, 0.02),
}


def in_tomopy(frames, angles, steps, blur):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        _, rows, columns, _ = tomopy.align_joint(
            frames.copy(), angles, folder, steps, blur=blur, center=SHAPE[1] / 2, upsample_factor=20, debug=False
        )
    return np.column_stack([rows, columns])


if __name__ == "__main__":
    header("scan", "ours: rows, columns", "TomoPy at its best of four: rows, columns", "our time over that one's")
    for name, (count, height, radius, rod, views, span, noise) in CASES.items():
        rng, angles = np.random.default_rng(0), np.radians(np.arange(views) * span / views)
        shifts = rng.normal(0, 3, (views, 2))
        frames = beads.frames(beads.scattered(count, radius, height), angles, SHAPE, shifts=shifts, rod=rod)
        frames += rng.normal(0, noise * frames.max(), frames.shape).astype(np.float32)
        find_shifts(frames[:8], angles[:8])  # Loads the kernels.
        seconds, found = timed(lambda: find_shifts(frames, angles))  # noqa: B023
        tried = [timed(lambda: in_tomopy(frames, angles, n, blur)) for n in (10, 40) for blur in (True, False)]  # noqa: B023
        errors = [
            min((beads.shift_error(sign * each, shifts, angles) for sign in (1, -1)), key=sum) for _, each in tried
        ]
        best = int(np.argmin(np.sum(errors, axis=1)))
        ours, theirs = (
            "{:.2f}, {:.2f}".format(*each) for each in (beads.shift_error(found, shifts, angles), errors[best])
        )
        row(name, ours, theirs, seconds / tried[best][0])
