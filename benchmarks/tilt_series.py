"""How often `--align` is right, unsure or wrong, on random tilt series read from MRC files. About 10 minutes.

python benchmarks/tilt_series.py [COUNT [FIRST SEED]]

The line integrals are exact. An alignment's error is the root mean square miss of its rows, of its columns or of its
tilt over the frame, whichever is greatest, less what would only move the whole object or the axis.
"""

import dataclasses
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import mrcfile
import numpy as np
from report import header, row

from tomodsm.pipeline import Reading, Setup
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.inspection import examining
from tomodsm.pipeline.options import Resources
from tomodsm.preparation.center.search import NoCenterError
from tomodsm.watcher import Recorder, watching

SIZE = 96
KINDS = "particles", "film with beads", "film of fine texture"


class Series(NamedTuple):
    kind: str
    frames: np.ndarray  # (view, row, column) counts.
    degrees: np.ndarray
    shifts: np.ndarray  # (view, 2)
    tilt: float
    counts: float
    is_dark_field: bool
    dark: np.ndarray  # The views that have almost no beam.
    has_bar: bool


def solid(kind, rng):
    """Return balls as rows of density, x, y, z and radius; and films as rows of density, half thickness and first x."""
    if kind == "particles":
        count = rng.integers(8, 40)
        places = rng.uniform(-1, 1, (count, 3)) * [26, rng.uniform(8, 26), 32]
        return np.column_stack([rng.uniform(0.6, 1, count), places, rng.uniform(2, 5, count)]), []
    half = rng.uniform(6, 16)
    films = [(0.25, half, -1e4), (rng.choice([0, rng.uniform(0.1, 1)]), half, rng.uniform(-40, 40))]
    count, radii = (rng.integers(150, 500), (1.5, 3.5)) if kind == "film with beads" else (5000, (1.2, 2.6))
    densities = np.ones(count) if kind == "film with beads" else rng.uniform(-0.2, 0.6, count)
    places = rng.uniform(-1, 1, (count, 3)) * [170, half - 3, 75]
    return np.column_stack([densities, places, rng.uniform(*radii, count)]), films


def paths(balls, films, angle, tilt, shift, size=SIZE):
    """Return one frame's line integrals, and each pixel's distance from the axis."""
    cos, sin, middle = np.cos(np.radians(tilt)), np.sin(np.radians(tilt)), (size - 1) / 2
    down, right = np.arange(size)[:, None] - middle - shift[0], np.arange(size) - middle - shift[1]
    across, frame = right * cos - down * sin, np.zeros((size, size))
    for density, half, first in films:
        slope = np.tan(angle) or 1e-9  # Along a ray, x falls by this for each step in y.
        inside = np.clip((across / np.cos(angle) - first) / abs(slope) + half, 0, 2 * half)
        frame += density * inside / np.cos(angle)
    density, x, y, z, radius = balls.T
    seen_at = x * np.cos(angle) + y * np.sin(angle)
    centres = np.column_stack([z * cos - seen_at * sin, seen_at * cos + z * sin]) + middle + shift
    near = np.abs(centres - middle).max(axis=1) < middle + radius
    reach = int(radius.max()) + 1
    pixels = np.round(centres[near])[:, None] + np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    squares = radius[near, None] ** 2 - ((pixels - centres[near, None]) ** 2).sum(axis=2)
    hit = (squares > 0) & ((pixels >= 0) & (pixels < size)).all(axis=2)
    np.add.at(frame, tuple(pixels[hit].astype(int).T), (2 * density[near, None] * np.sqrt(squares.clip(0)))[hit])
    return frame, across


def series(seed):
    rng = np.random.default_rng(seed)
    kind, is_dark_field = KINDS[seed % 3], bool(rng.integers(2))
    most, step = rng.choice([(60, 3), (60, 2), (54, 3), (66, 3)])
    degrees = np.arange(-most, most + 1.0, step)
    shifts = rng.normal(0, rng.uniform(0.5, 3), (len(degrees), 2)) + rng.normal(0, 0.4, (len(degrees), 2)).cumsum(
        axis=0
    )
    shifts -= shifts.mean(axis=0)
    tilt, counts = rng.choice([0, rng.uniform(-15, 15)], p=[0.3, 0.7]), 30 * 100 ** rng.random()
    dark = rng.choice([0, 1, len(degrees) - 1, rng.integers(len(degrees))], rng.choice([0, 0, 1, 3]), replace=False)
    has_bar, balls_and_films, frames = rng.random() < 0.2, solid(kind, rng), []
    for view, (angle, shift) in enumerate(zip(degrees, shifts, strict=True)):
        through, across = paths(*balls_and_films, np.radians(angle), tilt, shift)
        mean = counts * (0.2 + 0.04 * through if is_dark_field else np.exp(-0.04 * through)).clip(0)
        is_shaded = has_bar and across > SIZE / 2 - 3 * (angle - most + 12)  # It comes in over the last 12 degrees.
        frames.append(rng.poisson(mean * np.where(is_shaded | (view in dark), 0.003, 1)))
    return Series(kind, np.array(frames, np.float32), degrees, shifts, tilt, counts, is_dark_field, dark, has_bar)


def error_of(placed, truth):
    cos, sin = np.cos(np.radians(truth.tilt)), np.sin(np.radians(truth.tilt))
    rows, columns = np.delete((placed.shifts - truth.shifts) @ [[cos, -sin], [sin, cos]], truth.dark, axis=0).T
    angles = np.radians(np.delete(truth.degrees, truth.dark))
    curve = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    columns = columns - curve @ np.linalg.lstsq(curve, columns, rcond=None)[0]
    return max(rows.std(), columns.std(), np.radians(abs(placed.tilt - truth.tilt)) * SIZE / np.sqrt(12))


def aligned(truth):
    """Return the error, whether it was called unsure, and how the contrast was told."""
    with tempfile.TemporaryDirectory() as folder, watching(Recorder()) as watcher:
        mrcfile.write(path := Path(folder, "series.mrc"), truth.frames)
        np.savetxt(path.with_suffix(".tlt"), truth.degrees)
        try:
            is_right = Acquisition.of(path, Reading(), Setup()).files.logged == truth.is_dark_field
            is_unsure = any("unsure" in message for _, message in watcher.heard)
            contrast = ("right", "unsure and right", "wrong", "unsure and wrong")[is_unsure + 2 * (not is_right)]
        except ValueError:
            contrast = "asked for"
        reading = Reading(logged=truth.is_dark_field, bright_field=not truth.is_dark_field)
        acquired = Acquisition.of(path, reading, Setup(align=True))
        with examining(acquired, "a series", 0, "", Resources(workers=1)) as examination:
            try:
                placed = examination.geometry.placed
            except NoCenterError:
                return np.inf, True, contrast
    said = " ".join(message for _, message in watcher.heard)
    if placed.shifts is None:  # The judge preferred the views as they were.
        unmoved = dataclasses.replace(placed, shifts=np.zeros_like(truth.shifts))
        return error_of(unmoved, truth), "are left where they are" in said, contrast
    # A view that a grid bar hides is named as left where it was, and its miss counts in the error.
    left_one = "is not moved" in said and not np.delete(placed.shifts, truth.dark, axis=0).any(axis=1).all()
    return error_of(placed, truth), left_one or "alignment is unsure" in said, contrast


def trial(seed):
    truth = series(seed)
    return truth.kind, truth.counts, *aligned(truth)


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(300, 3000)[len(sys.argv) - 1 :])
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(trial, range(first, first + count)))
    kinds, counts, errors, unsure, contrasts = map(np.array, zip(*trials, strict=True))
    header("series", "trials", "within a pixel, no notice", "notice, or refused", "worse, no notice", "median error")
    groups = {kind: kinds == kind for kind in KINDS} | {"under 100 counts": counts < 100, "**all**": counts > 0}
    for name, some in groups.items():
        right, wrong = ((~unsure & each)[some] for each in (errors <= 1, errors > 1))
        row(
            name,
            str(some.sum()),
            f"{right.mean():.0%}",
            f"{unsure[some].mean():.0%}",
            str(wrong.sum()),
            np.median(errors[some]),
        )
    print(
        "\ncontrast:",
        ", ".join(f"{name} {n}" for name, n in zip(*np.unique(contrasts, return_counts=True), strict=True)),
    )
    print("wrong with no notice: seeds", first + np.flatnonzero(~unsure & (errors > 1)))
