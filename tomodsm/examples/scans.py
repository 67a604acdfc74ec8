"""Small made-up files of raw counts, which stand in for a user's own in the notebooks."""

from pathlib import Path

import h5py
import numpy as np

from tomodsm.axes import AnyShape, PerView, Projection, Projections


def phase_contrast_rod(path: Path) -> Path:
    """Write a plastic rod with bubbles, at 1500 photons on uneven pixels. The fringes are Fresnel diffraction.

    The energy is 20 keV, the distance 50 mm and the pixel size 0.005 mm. Delta over beta is 300, and mu 0.3 per mm.
    """
    rng, degrees = np.random.default_rng(3), np.arange(0, 180, 1.5)
    bubbles = rng.uniform([-32, -32, -24, 3], [32, 32, 24, 7], (30, 4))
    absorbed = 0.3 * 0.005 * np.array([_through_rod(angle, bubbles, 48, 128) for angle in np.radians(degrees)])
    wave = np.exp(-absorbed / 2 * (1 + 300j))
    mirrored = np.hstack([wave, wave[:, ::-1]])  # So that the top does not wrap round to the bottom.
    down, across = (np.fft.fftfreq(count, 0.005) for count in mirrored.shape[1:])
    wavelength = 1.24e-6 / 20
    fresnel = np.exp(-1j * np.pi * wavelength * 50 * (down[:, None] ** 2 + across**2))
    through = np.abs(np.fft.ifft2(np.fft.fft2(mirrored) * fresnel)[:, :48]) ** 2
    return _written(path, through * rng.normal(1, 0.02, (48, 128)), degrees, 1500)


def growing_pore(path: Path) -> Path:
    """Write 8 half turns of 40 views, of a rod with still pores and one whose radius grows from 2 to 8 pixels."""
    degrees = 4.5 * np.arange(320)
    still = np.random.default_rng(1).uniform([-22, -22, -8, 1.5], [0, 22, 8, 3], (8, 4))
    pores = [np.vstack([still, [14, 0, 0, radius]]) for radius in np.linspace(2, 8, len(degrees))]
    paths = np.array(
        [_through_rod(angle, each, 20, 80) for angle, each in zip(np.radians(degrees), pores, strict=True)]
    )
    return _written(path, np.exp(-0.015 * paths), degrees, 400)


def cone_of_a_ball(path: Path) -> Path:
    """Write 90 views of a ball with pores. The distances are 20 and 40 mm, and the pixel size is 0.3."""
    degrees = np.arange(0, 360, 4.0)
    pores = np.random.default_rng(1).uniform([-1.8, -1.8, -1.8, 0.25], [1.8, 1.8, 1.8, 0.45], (30, 4))
    up, across = (0.3 * each for each in np.ogrid[-39.5:40, -39.5:40])
    rays = np.array(np.broadcast_arrays(across, 60.0, up)) / np.sqrt(across**2 + 60**2 + up**2)

    def chords(angle: float, x: float, y: float, z: float, radius: float) -> Projection:
        to_ball = np.array([x * np.cos(angle) + y * np.sin(angle), 20 + y * np.cos(angle) - x * np.sin(angle), z])
        return _chords(radius, to_ball @ to_ball - np.tensordot(to_ball, rays, 1) ** 2)

    paths = [
        chords(angle, 0, 0, 0, 3.6) - sum(chords(angle, *pore) for pore in pores) / 2 for angle in np.radians(degrees)
    ]
    return _written(path, np.exp(-0.2 * np.array(paths)), degrees, 3000)


def _through_rod(angle: float, pores: AnyShape, rows: int, columns: int) -> Projection:
    """Return parallel rays' paths in pixels. Each pore is (x, y, z, radius)."""
    up, across = np.indices((rows, columns)) - np.reshape([rows - 1, columns - 1], (2, 1, 1)) / 2
    paths = _chords(0.42 * columns, across**2)
    for x, y, z, radius in pores:
        paths -= _chords(radius, (across - x * np.cos(angle) - y * np.sin(angle)) ** 2 + (up - z) ** 2)
    return paths


def _chords(radius: float, squared_miss: Projection) -> Projection:
    return 2 * np.sqrt(np.maximum(radius**2 - squared_miss, 0))


def _written(path: Path, through: Projections, degrees: PerView, photons: int) -> Path:
    with h5py.File(path, "x") as file:
        file["exchange/data"] = np.random.default_rng(0).poisson(photons * through).astype(np.uint16)
        file["exchange/data_white"] = np.full((1, *through.shape[1:]), photons, np.uint16)
        file["exchange/theta"] = degrees
    return path
