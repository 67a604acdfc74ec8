"""Solid samples like those that users scan, with exact line integrals that owe nothing to a projector.

A sample is a table of ellipsoids and Gaussian blobs, in units of half the image's width: x right, y up and z along
the axis. Each lies in a cylinder of radius `RADIUS`.
"""

import numba
import numpy as np
from scipy.spatial.transform import Rotation

RADIUS = 0.88
HEIGHT = 0.25  # Parts lie this far to either side of the middle slice.


def part(value, centre, radii, turn=None, blob=False):
    """Return one row: value, whether it is a blob, centre, reach, and the matrix that makes it a unit ball."""
    radii = np.broadcast_to(np.asarray(radii, float), 3)
    matrix = (np.eye(3) if turn is None else turn.as_matrix().T) / radii[:, None]
    return np.r_[value, blob, centre, radii.max() * (3.5 if blob else 1), matrix.ravel()]


def cylinder(value, radius=RADIUS):
    return part(value, (0, 0, 0), (radius, radius, 60))


def _place(rng, margin):
    radius, angle = (RADIUS - margin) * np.sqrt(rng.random()), rng.uniform(0, 2 * np.pi)
    return np.array([radius * np.cos(angle), radius * np.sin(angle), rng.uniform(-HEIGHT, HEIGHT)])


def _turn(rng):
    return Rotation.from_quat(rng.normal(size=4))


def _packed(rng, radii, wall):
    """Return the (ball, x y z radius) table of those balls that fit without touching."""
    balls = np.empty((0, 4))
    for radius in np.sort(radii)[::-1]:
        centre = _place(rng, radius + 0.03)
        if (np.linalg.norm(balls[:, :3] - centre, axis=1) > balls[:, 3] + radius + wall).all():
            balls = np.vstack([balls, [*centre, radius]])
    return balls


def _blobs(rng, count, smallest, largest, contrast):
    sizes = smallest * (largest / smallest) ** rng.random(count) ** 2
    return [part(rng.normal(0, contrast), _place(rng, 2.5 * size), size, blob=True) for size in sizes]


def pores(seed):
    rng = np.random.default_rng(seed)
    holes = _packed(rng, 0.02 * 6 ** rng.random(2500) ** 2, 0.01)
    return np.array([cylinder(1), *(part(-1, hole[:3], hole[3]) for hole in holes)])


def sand(seed):
    """Grains of many densities, in air, in a thin tube."""
    rng = np.random.default_rng(seed)
    grains = [
        part(rng.uniform(0.5, 1.5), ball[:3], ball[3] * rng.uniform(0.6, 1, 3), _turn(rng))
        for ball in _packed(rng, rng.uniform(0.04, 0.12, 2500), 0)
    ]
    return np.array([cylinder(0.6), cylinder(-0.6, RADIUS - 0.025), *grains])


def composite(seed):
    """Fibres in resin, two to four pixels thick at width 200."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.01, 0.02, 400)
    return np.array([cylinder(0.5), *(part(0.6, _place(rng, 0.22), (size, size, 0.2), _turn(rng)) for size in sizes)])


def soft(seed):
    """Texture at every scale, flat nowhere."""
    return np.array([cylinder(1), *_blobs(np.random.default_rng(seed), 3000, 0.01, 0.09, 0.25)])


def mortar(seed):
    """Sharp grains and pores in a matrix that has a fine texture of its own."""
    rng = np.random.default_rng(seed)
    balls = _packed(rng, rng.uniform(0.03, 0.14, 250), 0.01)
    grains = [part(rng.choice([-0.8, 0.3, 0.6]), b[:3], b[3] * rng.uniform(0.6, 1, 3), _turn(rng)) for b in balls]
    return np.array([cylinder(1), *grains, *_blobs(rng, 9000, 0.008, 0.03, 0.12)])


def shell(seed):
    """A dense wall round faint organs, as in a skull or an egg."""
    rng = np.random.default_rng(seed)
    organs = [part(rng.uniform(-0.1, 0.15), _place(rng, 0.4), rng.uniform(0.04, 0.3, 3), _turn(rng)) for _ in range(25)]
    return np.array([cylinder(1), cylinder(-0.75, RADIUS - 0.07), *organs])


SAMPLES = {make.__name__: make for make in (pores, sand, composite, soft, mortar, shell)}


def volume(sample, size, slices, oversample=3):
    """Return the (slice, row, column) voxel means."""
    fine = np.zeros((slices * oversample, size * oversample, size * oversample), np.float32)
    _draw(sample, size * oversample / 2, fine)
    return fine.reshape(slices, oversample, size, oversample, size, oversample).mean((1, 3, 5))


def sinograms(sample, angles, size, slices, oversample=2):
    """Return the (slice, view, column) line integrals in voxels, averaged over each detector pixel."""
    out = np.empty((slices, len(angles), size), np.float32)
    for view, angle in enumerate(angles):
        fine = np.zeros((slices * oversample, size * oversample))
        _integrate(sample, float(angle), size * oversample / 2, fine)
        out[:, view] = fine.reshape(slices, oversample, size, oversample).mean((1, 3)) * size / 2
    return out


@numba.njit
def _span(middle, reach, half, count):
    """Return the samples, of `count` centred ones with `half` to the unit, that lie within reach of a place."""
    at = middle * half + (count - 1) / 2
    return range(max(int(at - reach * half), 0), min(int(at + reach * half) + 2, count))


@numba.njit(fastmath=True)
def _draw(sample, half, out):
    slices, rows, columns = out.shape
    for row in sample:
        value, blob, x0, y0, z0, reach = row[:6]
        for i in _span(z0, reach, half, slices):
            z = (i - (slices - 1) / 2) / half - z0
            for j in _span(-y0, reach, half, rows):
                y = ((rows - 1) / 2 - j) / half - y0
                for k in _span(x0, reach, half, columns):
                    x, squared = (k - (columns - 1) / 2) / half - x0, 0.0
                    for m in (6, 9, 12):
                        squared += (row[m] * x + row[m + 1] * y + row[m + 2] * z) ** 2
                    out[i, j, k] += value * np.exp(-squared / 2) if blob else value * (squared <= 1)


@numba.njit(fastmath=True)
def _integrate(sample, angle, half, out):
    cos, sin = np.cos(angle), np.sin(angle)
    rows, columns = out.shape
    for row in sample:
        value, blob, x0, y0, z0, reach = row[:6]
        for i in _span(z0, reach, half, rows):
            z = (i - (rows - 1) / 2) / half - z0
            for j in _span(x0 * cos + y0 * sin, reach, half, columns):
                t = (j - (columns - 1) / 2) / half
                oo = od = dd = 0.0  # Products of the ray's origin and direction, where the part is a unit ball.
                for m in (6, 9, 12):
                    origin = row[m] * (t * cos - x0) + row[m + 1] * (t * sin - y0) + row[m + 2] * z
                    direction = row[m + 1] * cos - row[m] * sin
                    oo, od, dd = oo + origin**2, od + origin * direction, dd + direction**2
                miss = oo - od**2 / dd
                chord = np.sqrt(2 * np.pi) * np.exp(-miss / 2) if blob else 2 * np.sqrt(max(1 - miss, 0))
                out[i, j] += value * chord / np.sqrt(dd)
