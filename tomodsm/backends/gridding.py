"""Back-projection and its adjoint by Fourier gridding.

A view's spectrum is a line through the image's. Each sample is spread over a few cells of half an
oversampled Cartesian spectrum, which is transformed and divided by the transform of the spread.
"""

from functools import cache

import numpy as np

from tomodsm.backends import spectra
from tomodsm.core.backprojector import Rays
from tomodsm.geometry import Grid
from tomodsm.numerics import fft
from tomodsm.numerics.arrays import Array, Scratch, aligned
from tomodsm.numerics.jit import kernel
from tomodsm.numerics.lanes import WIDTH, load, prefetch, store, total

_OVERSAMPLING = 1.25
_SPREAD = 5  # Cells each way, which fit one SIMD register.
_PHASES = 1024  # Positions within a cell for which the spread is tabulated.
_EDGE = 3  # Cells for what spreads past zero frequency, and past Nyquist.


class Gridding:
    batch = 1
    calibrated = True

    def __init__(self, rays: Rays, grid: Grid, sharp: bool = False) -> None:
        self._rays, self._scratch = rays, Scratch()
        self._height, self._width = (fft.fast_length(max(_OVERSAMPLING * n, 16)) for n in grid.shape)
        down, right = (np.arange(n) - n // 2 for n in grid.shape)
        self._rows, self._start = down % self._height, int(right[0])
        self._frequencies = np.arange(-self._height // 2 - _EDGE, self._height // 2 + _EDGE + 1) % self._height
        self._correction = _correction(down / self._height), _correction(right / self._width)
        self._origins = spectra.position(rays, grid.x[-right[0]], grid.y[-down[0]])
        self._gains = spectra.band(rays, grid.voxel, sharp)
        # Cells from one frequency to the next, along each view's line.
        steps = np.column_stack([np.cos(rays.angles) * self._width, -np.sin(rays.angles) * self._height])
        self._steps = steps * grid.voxel / rays.columns
        self._order = np.argsort(rays.angles % np.pi, kind="stable")  # Neighbours find their cells in cache.

    def __call__(self, views: Array, out: Array) -> None:
        lines, cells = self._work_arrays()
        for rows, image in zip(views, out, strict=True):
            spectra.shifted(rows, self._origins, self._gains, lines)
            lines[:, 0] /= 2  # Every other frequency stands for its negative too.
            cells[:] = 0
            _visit(lines, self._order, self._steps, _table(), cells, True)
            fft.fft_columns(cells, self._height, self._frequencies, self._rows, inverse=True)
            half = cells[: len(image), _EDGE : _EDGE + self._width // 2 + 1]
            for column, mirror in self._mirrors():
                half[:, column] += cells[: len(image), _EDGE + mirror].conj()
            fft.irfft(half, self._width, image, self._start)
            _scale(image, *self._correction, image)

    def adjoint(self, image: Array, out: Array) -> None:
        """Write the image's views to `out`: its line integrals over the area of a voxel."""
        lines, cells = self._work_arrays()
        corrected = self._scratch("image", image.shape)
        _scale(image, *self._correction, corrected)
        half = cells[: len(image), _EDGE : _EDGE + self._width // 2 + 1]
        cells[:, :_EDGE], cells[:, _EDGE + half.shape[1] :] = 0, 0
        fft.rfft(corrected, self._width, half, self._start)
        for column, mirror in self._mirrors():
            cells[: len(image), _EDGE + mirror] = half[:, column].conj()
        fft.fft_columns(cells, self._height, self._rows, self._frequencies, inverse=False)
        _visit(lines, self._order, self._steps, _table(), cells, False)
        spectra.turn(lines, -self._origins / self._rays.columns, self._gains)
        fft.irfft(lines, self._rays.columns, out)

    def _work_arrays(self) -> tuple[Array, Array]:
        blocks = (self._width // 2 + _EDGE) // WIDTH + 2 | 1  # Odd, or rows would share cache sets.
        return (
            self._scratch("lines", (len(self._order), len(self._gains)), np.complex64),
            self._scratch("cells", (len(self._frequencies), blocks * WIDTH), np.complex64),
        )

    def _mirrors(self) -> list[tuple[int, int]]:
        """Pair the columns near either edge of the half spectrum with their conjugates outside it."""
        nyquist = self._width // 2
        return [(edge + side * k, edge - side * k) for edge, side in ((0, 1), (nyquist, -1)) for k in range(_EDGE + 1)]


def _spread(distance: Array) -> Array:
    """Return the Kaiser-Bessel window, with the shape of Beatty, Nishimura and Pauly (2005)."""
    beta = np.pi * np.sqrt((_SPREAD * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
    return np.i0(beta * np.sqrt(1 - (2 * distance / _SPREAD) ** 2)) / np.i0(beta)


@cache
def _table() -> Array:
    table = aligned((_PHASES, WIDTH), np.complex64)
    table[:] = 0
    table[:, :_SPREAD] = _spread(np.arange(_SPREAD) + 1 - _SPREAD / 2 - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES)
    return table


@cache
def _transform_of_spread() -> tuple[Array, Array]:
    cycles, distance = np.linspace(0, 0.5, 513), (np.arange(200) + 0.5) / 200 * _SPREAD / 2
    return cycles, (np.cos(2 * np.pi * np.outer(cycles, distance)) * _spread(distance)).mean(1) * _SPREAD


def _correction(cycles: Array) -> Array:
    return (1 / np.interp(np.abs(cycles), *_transform_of_spread())).astype(np.float32)


@kernel
def _scale(image: Array, by_row: Array, by_column: Array, out: Array) -> None:
    for row in range(len(image)):
        source, target = image[row], out[row]
        for column in range(len(by_column)):
            target[column] = source[column] * by_row[row] * by_column[column]


@kernel
def _visit(lines: Array, order: Array, steps: Array, table: Array, cells: Array, spread: bool) -> None:
    """Spread each sample of the lines over its cells, or else read it from them."""
    height, width = cells.shape
    one = 2**32  # Positions are in fixed point: whole cells above this, the phase below.
    for view in order:
        sign = np.float32(-1 if steps[view, 0] < 0 else 1)  # The left half is the right's conjugate.
        across, down = int(sign * steps[view, 0] * one), int(sign * steps[view, 1] * one)
        x, y = int((_EDGE + 1 - _SPREAD / 2) * one), int((height // 2 + 1 - _SPREAD / 2) * one)
        samples, ahead = lines[view], 20 * down // one * width + 20 * across // one
        for k in range(len(samples)):
            at, phase = y // one * width + x // one, np.uintp(y % one * _PHASES // one)
            for corner in (0, WIDTH - 1, (_SPREAD - 1) * width, (_SPREAD - 1) * width + WIDTH - 1):
                prefetch(cells, at + ahead + corner)
            weights = load(table, x % one * _PHASES // one * WIDTH)
            if spread:
                lanes = weights * complex(samples[k].real, sign * samples[k].imag)
                for i in range(_SPREAD):
                    store(cells, at + i * width, load(cells, at + i * width) + lanes * table[phase, i].real)
            else:
                lanes = weights * 0.0
                for i in range(_SPREAD):
                    lanes = lanes + load(cells, at + i * width) * table[phase, i].real
                sample = total(lanes * weights)
                samples[k] = complex(sample.real, sign * sample.imag)
            x, y = x + across, y + down
