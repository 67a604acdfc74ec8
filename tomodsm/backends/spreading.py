"""Between samples on lines through a spectrum and the spectrum's Cartesian cells, by a Kaiser-Bessel window."""

from functools import cache

import numpy as np

from tomodsm.axes import AnyShape, Array, PerFrequency, PerView, Vector
from tomodsm.backends.spectra import Spectra
from tomodsm.numerics.arrays import aligned
from tomodsm.numerics.jit import kernel, subroutine
from tomodsm.numerics.lanes import WIDTH, load, prefetch, store, total, zeros

Cells = Array  # (frequency down, frequency across): half of an image's spectrum.
Weights = Array  # (phase, cell)
Steps = Array  # (view, xy)

_SPREAD = 5  # Cells each way, which fit one SIMD register.
_FRACTION = 32  # Bits of a position that lie below the whole cells.
_ALIGN = 4  # Cells in half a cache line. The processor updates memory faster from such a boundary.
EDGE = 3  # Cells for what spreads past zero frequency, and past Nyquist.
# Empirical, from timings:
OVERSAMPLING = 1.25
_PHASE_BITS = 10
_PHASES = 2**_PHASE_BITS  # Positions within a cell for which the spread is tabulated.
_AHEAD = 20  # Samples, whose cells are fetched while these are updated.


def _window(distance: AnyShape) -> AnyShape:
    """Return the Kaiser-Bessel window, with the shape of Beatty, Nishimura and Pauly (2005)."""
    beta = np.pi * np.sqrt((_SPREAD * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
    return np.i0(beta * np.sqrt(1 - (2 * distance / _SPREAD) ** 2)) / np.i0(beta)


@cache
def window_table() -> Weights:
    """Return the (phase, cell) weights. Zeros follow each row, and fill the first, so that a row can be shifted."""
    table = aligned((1 + _PHASES, WIDTH), np.complex64, zero=True)
    table[1:, :_SPREAD] = _window(np.arange(_SPREAD) + 1 - _SPREAD / 2 - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES)
    return table


@cache
def _transform_of_window() -> tuple[Vector, Vector]:
    cycles = np.linspace(0, 0.5, 513)
    distance = (np.arange(200) + 0.5) / 200 * _SPREAD / 2
    return cycles, (np.cos(2 * np.pi * np.outer(cycles, distance)) * _window(distance)).mean(1) * _SPREAD


def correction(cycles: AnyShape) -> AnyShape:
    return (1 / np.interp(np.abs(cycles), *_transform_of_window())).astype(np.float32)


@subroutine
def spread(samples: Spectra, gains: PerFrequency, steps: Steps, turns: PerView, table: Weights, cells: Cells) -> None:
    """Add each of the (view, frequency) samples to its cells.

    From one frequency to the next, a view's line moves by its (x, y) `steps` in cells, and its phase by its `turns`.
    """
    width = cells.shape[1]
    for view in range(len(steps)):
        sign, x, y, across, down, ahead = _line(steps[view, 0], steps[view, 1], len(cells), width)
        turned = 1 + 0j
        for k in range(len(gains)):
            at, by_column, by_row = _cells_at(x, y, ahead, cells)
            sample = samples[view, k] * np.complex64(turned)
            lanes = load(table, by_column) * complex(gains[k] * sample.real, gains[k] * sign * sample.imag)
            for i in range(_SPREAD):
                store(cells, at + i * width, load(cells, at + i * width) + lanes * table[by_row, i].real)
            x = x + across
            y = y + down
            turned = turned * turns[view]


@kernel
def gather(samples: Spectra, gains: PerFrequency, steps: Steps, turns: PerView, table: Weights, cells: Cells) -> None:
    """Read each sample from its cells: the adjoint of `spread`."""
    width = cells.shape[1]
    for view in range(len(steps)):
        sign, x, y, across, down, ahead = _line(steps[view, 0], steps[view, 1], len(cells), width)
        turned = 1 + 0j
        for k in range(len(gains)):
            at, by_column, by_row = _cells_at(x, y, ahead, cells)
            lanes = zeros()
            for i in range(_SPREAD):
                lanes = lanes + load(cells, at + i * width) * table[by_row, i].real
            sample = total(lanes * load(table, by_column))
            samples[view, k] = complex(gains[k] * sample.real, gains[k] * sign * sample.imag) * np.complex64(turned)
            x = x + across
            y = y + down
            turned = turned * turns[view].conjugate()


@subroutine
def _line(step_x: float, step_y: float, height: int, width: int) -> tuple[np.float32, int, int, int, int, int]:
    """Return a line's side, its first (x, y) and its step in fixed point, and how many cells ahead to fetch."""
    one = 1 << _FRACTION
    sign = np.float32(-1 if step_x < 0 else 1)  # The left half is the right's conjugate.
    across, down = int(sign * step_x * one), int(sign * step_y * one)
    x = int((EDGE + 1 - _SPREAD / 2) * one)
    y = int(((height >> 1) + 1 - _SPREAD / 2) * one)
    return sign, x, y, across, down, (_AHEAD * down >> _FRACTION) * width + (_AHEAD * across >> _FRACTION)


@subroutine
def _cells_at(x: int, y: int, ahead: int, cells: Cells) -> tuple[int, int, np.uintp]:
    """Return a sample's first cell, and where in the table its weights are: flat by column, and the row by row."""
    width = cells.shape[1]
    to_phase = _FRACTION - _PHASE_BITS
    shift = (x >> _FRACTION) & (_ALIGN - 1)
    at = (y >> _FRACTION) * width + (x >> _FRACTION) - shift
    for row in (0, _SPREAD - 1):
        prefetch(cells, at + ahead + row * width)
        prefetch(cells, at + ahead + row * width + WIDTH - 1)
    column_phase, row_phase = (x >> to_phase) & (_PHASES - 1), (y >> to_phase) & (_PHASES - 1)
    return at, (1 + column_phase) * WIDTH - shift, np.uintp(1 + row_phase)
