"""Phantoms, their images and their exact sinograms, independent of any projector.

A phantom is a list of (value, shape). An image of `size` pixels spans [-1, 1]^2.
"""

import numpy as np

from tomodsm.axes import AnyShape, Image, Sinogram
from tomodsm.examples.shapes import Blob, Ellipse, Polygon, Shape, box, disc
from tomodsm.geometry import BeamLike, FanBeam, as_planar_beam

Phantom = list[tuple[float, Shape]]


def image(phantom: Phantom, size: int, oversample: int = 4) -> Image:
    """Return the phantom's mean over each pixel."""
    grid = ((np.arange(size * oversample) + 0.5) / oversample - size / 2) / (size / 2)
    fine = np.zeros((len(grid), len(grid)))
    for value, shape in phantom:
        fine += value * shape.value(grid[None, :], -grid[:, None])
    return fine.reshape(size, oversample, size, oversample).mean((1, 3))


def sinogram(
    phantom: Phantom, geometry: BeamLike, size: int, columns: int | None = None, oversample: int = 3
) -> Sinogram:
    """Return (view, column) line integrals of a phantom that is `size` detector pixels wide at the axis."""
    beam = as_planar_beam(geometry, "a flat phantom")
    columns = columns or size
    center = (columns - 1) / 2 if beam.center is None else beam.center
    t = ((np.arange(columns * oversample) + 0.5) / oversample - 0.5 - center) * beam.pixel_size
    theta = beam.angles[:, None]
    half = size / 2 * beam.pixel_size
    if isinstance(beam, FanBeam):
        length = beam.source_origin + beam.origin_detector
        turn = np.arctan(t / length)
        half = half * beam.source_origin / length
        theta = theta - turn
        t = beam.source_origin * np.sin(turn)
    fine = np.zeros((len(theta), len(t)))
    for value, shape in phantom:
        fine += value * shape.chord(theta, t / half)
    return (fine.reshape(-1, columns, oversample).mean(2) * half).astype(np.float32)


def noisy(clean: AnyShape, kind: str, level: float, seed: int = 0) -> AnyShape:
    """Add noise. "gaussian": `level` x the mean; "impulses": that share at an extreme; "photons": counts a ray."""
    rng = np.random.default_rng(seed)
    if kind == "gaussian":
        result = clean + level * clean.mean() * rng.standard_normal(clean.shape)
    elif kind == "impulses":
        extreme = np.where(rng.random(clean.shape) < 0.5, clean.min(), clean.max())
        result = np.where(rng.random(clean.shape) < level, extreme, clean)
    elif kind == "photons":
        scale = 2 / clean.max()
        result = -np.log(np.maximum(rng.poisson(level * np.exp(-scale * clean)), 1) / level) / scale
    else:
        raise ValueError(f"kind must be 'gaussian', 'impulses' or 'photons', got {kind!r}")
    return result.astype(np.float32)


def error(result: AnyShape, truth: AnyShape) -> float:
    """Return the relative L2 error."""
    return float(np.linalg.norm(result - truth) / np.linalg.norm(truth))


def four_shapes(background: float, contrast: float) -> Phantom:
    triangle = Polygon(((0.15, 0.2), (0.75, 0.2), (0.45, 0.72)))
    shapes = box(-0.45, 0.45, 0.25, 0.25), triangle, disc(-0.45, -0.45, 0.25), Ellipse(0.45, -0.45, 0.32, 0.18, 0.5)
    return [(background, box(0, 0, 1, 1)), *((contrast, shape) for shape in shapes)]


def _packed(seed: int, count: int, smallest: float, largest: float, within: float) -> list[Ellipse]:
    rng = np.random.default_rng(seed)
    discs: list[Ellipse] = []
    while len(discs) < count:
        r = rng.uniform(smallest, largest)
        x, y = rng.uniform(-0.9, 0.9, 2)
        if np.hypot(x, y) + r < within and all(np.hypot(x - d.x, y - d.y) > r + d.a + 0.01 for d in discs):
            discs.append(disc(x, y, r))
    return discs


def foam(seed: int = 5) -> Phantom:
    return [(1, disc(0, 0, 0.92)), *((-1, hole) for hole in _packed(seed, 120, 0.015, 0.09, 0.88))]


def grains(seed: int = 1) -> Phantom:
    """Grains of many densities in a thin tube."""
    inside = [(0.4 + index % 7 / 5, grain) for index, grain in enumerate(_packed(seed, 45, 0.03, 0.13, 0.72))]
    return [(0.5, disc(0, 0, 0.8)), (-0.5, disc(0, 0, 0.75)), *inside]


def texture(seed: int = 2) -> Phantom:
    """A body that is nowhere constant."""
    rng = np.random.default_rng(seed)
    places = 0.68 * np.sqrt(rng.random(160)) * np.exp(2j * np.pi * rng.random(160))
    blobs = [(rng.uniform(-0.35, 0.45), Blob(z.real, z.imag * 0.85, rng.uniform(0.012, 0.06))) for z in places]
    return [(0.8, Ellipse(0, 0, 0.88, 0.76)), *blobs]


def _head() -> Phantom:
    """Shepp and Logan's head, with Toft's contrasts."""
    parts = [
        (1, 0, 0, 0.69, 0.92, 0), (-0.8, 0, -0.0184, 0.6624, 0.874, 0),
        (-0.2, 0.22, 0, 0.11, 0.31, -18), (-0.2, -0.22, 0, 0.16, 0.41, 18),
        (0.1, 0, 0.35, 0.21, 0.25, 0), (0.1, 0, 0.1, 0.046, 0.046, 0), (0.1, 0, -0.1, 0.046, 0.046, 0),
        (0.1, -0.08, -0.605, 0.046, 0.023, 0), (0.1, 0, -0.606, 0.023, 0.023, 0), (0.1, 0.06, -0.605, 0.023, 0.046, 0),
    ]  # fmt: skip
    return [(value, Ellipse(x, y, a, b, np.radians(tilt))) for value, x, y, a, b, tilt in parts]


HEAD = _head()
BRACKET: Phantom = [  # Small, off the axis and without symmetry, with a thin fin.
    (1, box(0.2, 0.1, 0.42, 0.25, 0.4)),
    (-1, disc(0.35, 0.17, 0.12)),
    (1.5, disc(0.0, 0.0, 0.06)),
    (1, box(0.02, 0.53, 0.012, 0.2, 0.4)),
]
