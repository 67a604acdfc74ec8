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


def wood(seed):
    """Hollow cells that run nearly along the axis, narrow and wide by turns as in growth rings."""
    rng, cells = np.random.default_rng(seed), []
    lean = Rotation.from_euler("xy", rng.normal(0, 0.08, 2))
    for x in np.arange(-RADIUS, RADIUS, 0.075):
        width = 0.022 + 0.009 * np.sin(9 * x + seed)
        for y in np.arange(-RADIUS, RADIUS, 0.075) + rng.uniform(0, 0.075):
            if np.hypot(x, y) < RADIUS - 0.08:
                cells.append(part(-0.9, (x, y, rng.uniform(-0.3, 0.3)), (width, 0.029, 0.6), lean))
    return np.array([cylinder(1), *cells])


def cracked(seed):
    """Rock with a faint fabric, open cracks one to three pixels wide at width 200, and a few dense specks."""
    rng = np.random.default_rng(seed)
    cracks = [
        part(-0.9, _place(rng, 0.33), (*rng.uniform(0.1, 0.3, 2), rng.uniform(0.005, 0.015)), _turn(rng))
        for _ in range(30)
    ]
    specks = [part(2, _place(rng, 0.06), rng.uniform(0.008, 0.025)) for _ in range(120)]
    return np.array([cylinder(1), *cracks, *specks, *_blobs(rng, 600, 0.03, 0.1, 0.06)])


def electrode(seed):
    """Dense, partly hollow particles in a light binder, between foils."""
    rng = np.random.default_rng(seed)
    balls = _packed(rng, 0.025 * 3 ** rng.random(2500) ** 2, 0.005)
    balls = balls[np.abs(np.abs(balls[:, 1]) - 0.3) > balls[:, 3] + 0.02]
    particles = [part(1, ball[:3], ball[3]) for ball in balls]
    hollows = [part(-0.8, ball[:3], 0.4 * ball[3]) for ball in balls[::4]]
    foils = [part(1.2, (0, y, 0), (0.78, 0.018, 60)) for y in (-0.3, 0.3)]
    return np.array([cylinder(0.3), *particles, *hollows, *foils])


def trabeculae(seed):
    """Crossing rods and plates of bone, in marrow."""
    rng = np.random.default_rng(seed)
    rods = [part(0.5, _place(rng, 0.2), (*rng.uniform(0.012, 0.025, 2), 0.17), _turn(rng)) for _ in range(450)]
    plates = [part(0.5, _place(rng, 0.15), (0.12, 0.08, rng.uniform(0.012, 0.02)), _turn(rng)) for _ in range(150)]
    return np.array([cylinder(0.35), *rods, *plates])


def tissue(seed):
    """Cells of low contrast, each with a blurred nucleus, in an uneven matrix."""
    rng = np.random.default_rng(seed)
    balls = _packed(rng, rng.uniform(0.04, 0.08, 2500), 0.005)
    cells = [part(rng.uniform(-0.25, -0.1), ball[:3], ball[3] * rng.uniform(0.8, 1, 3), _turn(rng)) for ball in balls]
    nuclei = [part(0.5, ball[:3] + rng.normal(0, 0.01, 3), 0.014, blob=True) for ball in balls]
    return np.array([cylinder(1), *cells, *nuclei, *_blobs(rng, 1500, 0.015, 0.08, 0.08)])


def scaffold(seed):
    """Printed strands in air, in crossed layers, with small pores inside them."""
    rng, parts = np.random.default_rng(seed), []
    for layer, z in enumerate(np.arange(-HEIGHT, HEIGHT, 0.07) + rng.uniform(0, 0.07)):
        turn = Rotation.from_euler("z", 0.3 + layer * np.pi / 3)
        for aside in np.arange(-0.66, 0.67, 0.22):
            length = np.sqrt((RADIUS - 0.06) ** 2 - aside**2)
            parts.append(part(1, turn.apply([0, aside, z]), (length, 0.07, 0.04), turn))
            parts += [part(-1, turn.apply([x, aside, z]), 0.015) for x in rng.uniform(-0.7, 0.7, 4) * length]
    return np.array(parts)


def tall(sample, copies=3):
    """Return a sample whose parts are repeated along the axis, each time turned, so that they fill a cone's view."""
    is_cylinder, stacked = sample[:, 5] > 10, []
    for copy in range(copies):
        parts, turn = sample[~is_cylinder].copy(), Rotation.from_euler("z", 2.0 * copy).as_matrix()
        parts[:, 2:5] = parts[:, 2:5] @ turn.T + [0, 0, 2.2 * HEIGHT * (copy - (copies - 1) / 2)]
        parts[:, 6:] = (parts[:, 6:].reshape(-1, 3, 3) @ turn.T).reshape(-1, 9)
        stacked.append(parts)
    return np.vstack([sample[is_cylinder], *stacked])


LOPSIDED = np.array(
    [
        part(1, (0.05, -0.04, 0.02), (0.75, 0.6, 0.55), Rotation.from_euler("z", 0.4)),
        part(0.8, (-0.3, 0.1, 0.2), (0.2, 0.12, 0.15), Rotation.from_euler("xyz", (0.3, 0.5, 1))),
        part(-0.6, (0.35, 0.05, -0.15), 0.17),
    ]
)


SAMPLES = {make.__name__: make for make in (pores, sand, composite, soft, mortar, shell)}
# These only measure. Never fit a constant or choose a rule on them, or the README's figures cease to be fair.
UNSEEN = {make.__name__: make for make in (wood, cracked, electrode, trabeculae, tissue, scaffold)}


def volume(sample, size, slices, oversample=3):
    """Return the (slice, row, column) voxel means."""
    fine = np.zeros((slices * oversample, size * oversample, size * oversample), np.float32)
    _draw(sample, size * oversample / 2, fine)
    return fine.reshape(slices, oversample, size, oversample, size, oversample).mean((1, 3, 5))


def sinograms(sample, angles, size, slices, oversample=2):
    """Return the (slice, view, column) line integrals in voxels, averaged over each detector pixel."""
    middle = (slices - 1) / 2, (size - 1) / 2
    return _views(sample, angles, size, (slices, size), middle, 0.0, 1.0, oversample)


def through_cone(sample, beam, size, rows, columns, voxel=None, oversample=2):
    """The same for a `ConeBeam`, in its unit. The sample is `size` voxels wide, by default of a pixel at the axis."""
    pixel = beam.pixel_size * beam.source_origin / (beam.source_origin + beam.origin_detector)
    voxel, given = voxel or pixel, ((beam.center_row, rows), (beam.center, columns))
    middle = [(count - 1) / 2 if at is None else at for at, count in given]
    divergence = size / 2 * voxel / beam.source_origin
    return voxel * _views(sample, beam.angles, size, (rows, columns), middle, divergence, pixel / voxel, oversample)


def _views(sample, angles, size, shape, middle, divergence, pitch, oversample):
    out = np.empty((shape[0], len(angles), shape[1]), np.float32)
    z, t = (
        ((np.arange(count * oversample) + 0.5) / oversample - 0.5 - at) * pitch / (size / 2)
        for count, at in zip(shape, middle, strict=True)
    )
    for view, angle in enumerate(angles):
        fine = np.zeros((len(z), len(t)))
        _integrate(sample, float(angle), divergence, z, t, fine)
        out[:, view] = fine.reshape(shape[0], oversample, shape[1], oversample).mean((1, 3)) * size / 2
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


@numba.njit
def _shadow(middle, reach, near, far, places):
    """Return the samples in the shadow of what lies within reach of a place, and between two distances."""
    low, high = middle - reach, middle + reach
    return range(
        np.searchsorted(places, min(low / near, low / far)), np.searchsorted(places, max(high / near, high / far))
    )


@numba.njit(fastmath=True)
def _integrate(sample, angle, divergence, heights, offsets, out):
    """Add one view, on a detector through the axis."""
    cos, sin = np.cos(angle), np.sin(angle)
    for row in sample:
        value, blob, x0, y0, z0, reach = row[:6]
        distance = 1 + divergence * (y0 * cos - x0 * sin)
        near, far = max(distance - divergence * reach, 1e-3), distance + divergence * reach
        for i in _shadow(z0, reach, near, far, heights):
            for j in _shadow(x0 * cos + y0 * sin, reach, near, far, offsets):
                t, z = offsets[j], heights[i]
                dx, dy, dz = t * divergence * cos - sin, t * divergence * sin + cos, z * divergence
                oo = od = dd = 0.0  # Products of the ray's origin and direction, where the part is a unit ball.
                for m in (6, 9, 12):
                    origin = row[m] * (t * cos - x0) + row[m + 1] * (t * sin - y0) + row[m + 2] * (z - z0)
                    direction = row[m] * dx + row[m + 1] * dy + row[m + 2] * dz
                    oo, od, dd = oo + origin**2, od + origin * direction, dd + direction**2
                miss = oo - od**2 / dd
                chord = np.sqrt(2 * np.pi) * np.exp(-miss / 2) if blob else 2 * np.sqrt(max(1 - miss, 0))
                out[i, j] += value * chord * np.sqrt((dx**2 + dy**2 + dz**2) / dd)
