"""Single-precision FFTs of many rows or columns, eight complex transforms to a SIMD register.

SciPy's wheels use 128-bit registers only, and its FFTs alone would take most of our time; `benchmarks/speed.py`
measures both. Transforms are not normalised. Sample `i` of a real row sits at index `(start + i) mod n`, so padding
and cropping cost nothing. Each transform is a recipe and a kernel that follows it, so that kernels can chain them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Flat, Image, Indices, PerFrequency, Signals, Vector
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.butterflies import ROWS, Lines, Passes, clear, lines_of, plan_for, read, take, transform, write
from tomodsm.numerics.jit import kernel
from tomodsm.numerics.lanes import WIDTH, load, prefetch, store

_BLOCKS = 4  # Empirical: of columns, transformed at one visit: each row is a page away.
_scratch = Scratch()


class Recipe(NamedTuple):
    """A transform, with where each real sample goes in or comes out, and what it is multiplied by there."""

    plan: Passes
    places: Indices
    gains: Vector


@lru_cache(maxsize=256)
def fast_length(least: float) -> int:
    """Return the smallest length that is at least `least` and that these transforms take."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75, 135)
    return min(odd * 2 ** max(3, int(np.ceil(np.log2(max(least, 1) / odd)))) for odd in odd_parts)


def rfft(rows: Signals, n: int, out: Signals, start: int = 0, gains: Vector | None = None) -> None:
    """Write the first frequencies of each real row, zero-padded to `n`, to `out`. `gains` scales each column first."""
    run_rfft(lines_of(rows), into(n, _wrapped(start, rows.shape[1], n), gains), lines_of(out), room(n))


def irfft(spectra: Signals, n: int, out: Signals, start: int = 0, gains: Vector | None = None) -> None:
    """Write the real rows whose first frequencies are `spectra` to `out`, each column scaled by its `gains`."""
    run_irfft(lines_of(spectra), out_of(n, _wrapped(start, out.shape[1], n), gains), lines_of(out), room(n))


def convolve(
    rows: Signals, response: PerFrequency, out: Signals, start: int = 0, weights: Signals | None = None
) -> None:
    """Filter each row, circularly, by a real and even `response` given at all n frequencies.

    The result is multiplied, while it is in cache, by float32 `weights`: (row, 1) or (row, column).
    """
    weights = _ones(len(rows))[:, None] if weights is None else weights
    recipes = convolution(response, start, out.shape[1])
    run_convolve(lines_of(rows), *recipes, lines_of(weights), lines_of(out), room(len(response)))


def fft_columns(
    grid: Image, n: int, source: Indices, target: Indices, *, inverse: bool, gains: Vector | None = None
) -> None:
    """Transform each column in place. The width of `grid` must be a multiple of `WIDTH`.

    The first rows of `grid`, times their `gains`, add to the samples at indices `source`, of `n` in all. They are
    replaced by the result at indices `target`.
    """
    run_columns(grid, into(n, source, gains), out_of(n, target, inverse=inverse), room(n))


def into(n: int, indices: Indices, gains: Vector | None = None) -> Recipe:
    """Return the recipe that puts samples at these indices, which may be negative."""
    return Recipe(plan_for(n), indices % n, _ones(len(indices)) if gains is None else gains)


def out_of(n: int, indices: Indices, gains: Vector | None = None, inverse: bool = True) -> Recipe:
    """Return the recipe that takes the result at these indices."""
    plan = plan_for(n)
    order = plan.inverse if inverse else plan.forward
    return Recipe(plan, order[indices], _ones(len(indices)) if gains is None else gains)


def convolution(response: PerFrequency, start: int, count: int) -> tuple[Recipe, Recipe]:
    """Return the recipes that filter a spectrum, and that then take `count` samples from `start` on."""
    n = len(response)
    spectrum = Recipe(plan_for(n), plan_for(n).forward, np.divide(response, n, dtype=np.float32))
    return spectrum, out_of(n, _wrapped(start, count, n))


def room(n: int) -> Flat:
    """Return this thread's flat work array, large enough for any transform of up to `n` samples."""
    return _scratch("room", (_BLOCKS * (n + 2) * ROWS,))


@lru_cache(maxsize=64)
def _wrapped(start: int, count: int, n: int) -> Indices:
    if count > n:
        raise ValueError(f"rows must be at most n = {n} long, got {count}")
    return (start + np.arange(count)) % n


@lru_cache(maxsize=64)
def _ones(count: int) -> Vector:
    return np.ones(count, np.float32)


@kernel
def run_rfft(rows: Lines, recipe: Recipe, out: Lines, room: Flat) -> None:
    plan, places, gains = recipe
    block = room
    stage = room[len(plan.forward) * ROWS :]
    for first in range(0, rows.rows, ROWS):
        read(rows, first, stage)
        clear(block, 0, len(plan.forward))
        for i in range(len(places)):
            store(block, places[i] * ROWS, load(stage, i * ROWS) * gains[i])
        transform(block, 0, plan)
        for k in range(out.length // 2):  # Parts the spectra of each lane's two rows.
            up, down = load(block, plan.forward[k] * ROWS), load(block, plan.inverse[k] * ROWS)
            store(stage, 2 * k * ROWS, (up + down) * 0.5)
            store(stage, (2 * k + 1) * ROWS, (up - down) * -0.5j)
        write(stage, out, first)


@kernel
def run_irfft(spectra: Lines, recipe: Recipe, out: Lines, room: Flat) -> None:
    n = len(recipe.plan.forward)
    count = spectra.length // 2
    block, stage = room, room[n * ROWS :]
    for first in range(0, out.rows, ROWS):
        read(spectra, first, stage)
        clear(block, count, n - count + 1)
        for k in range(count):
            real = load(stage, 2 * k * ROWS)
            imag = load(stage, (2 * k + 1) * ROWS) * 1j
            if k == 0 or 2 * k == n:
                store(block, k * ROWS, real)
            else:
                store(block, k * ROWS, real + imag)
                store(block, (n - k) * ROWS, real - imag)
        transform(block, 0, recipe.plan)
        take(block, recipe.places, recipe.gains, stage)
        write(stage, out, first)


@kernel
def run_convolve(rows: Lines, spectrum: Recipe, result: Recipe, weights: Lines, out: Lines, room: Flat) -> None:
    n = len(spectrum.gains)
    block, stage = room, room[n * ROWS :]
    for first in range(0, rows.rows, ROWS):
        read(rows, first, stage)
        clear(stage, rows.length, n)
        transform(stage, 0, spectrum.plan)
        take(stage, spectrum.places, spectrum.gains, block)
        transform(block, 0, result.plan)
        take(block, result.places, result.gains, stage)
        write(stage, out, first)
        for row in range(first, min(first + ROWS, rows.rows)):
            line, weight = out.floats[row * out.step :], weights.floats[row * weights.step :]
            for i in range(out.length):
                line[i] *= weight[i] if weights.length > 1 else weight[0]


@kernel
def run_columns(grid: Image, source: Recipe, target: Recipe, room: Flat) -> None:
    n = len(source.plan.forward)
    width = grid.shape[1]
    for first in range(0, width, _BLOCKS * WIDTH):
        count = min(_BLOCKS, (width - first) // WIDTH)
        clear(room, 0, count * n)
        for row in range(len(source.places)):
            for b in range(count):
                cell = row * width + first + b * WIDTH
                at = (b * n + source.places[row]) * ROWS
                prefetch(grid, cell + 12 * width)
                store(room, at, load(room, at) + load(grid, cell) * source.gains[row])
        for b in range(count):
            transform(room, b * n * ROWS, source.plan)
        for row in range(len(target.places)):
            for b in range(count):
                cell = row * width + first + b * WIDTH
                at = (b * n + target.places[row]) * ROWS
                prefetch(grid, cell + 12 * width)
                store(grid, cell, load(room, at) * target.gains[row])
