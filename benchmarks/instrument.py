"""Scans as a real tube and detector give them, of solids with exact line integrals. Lengths are in voxels."""

from dataclasses import dataclass

import numpy as np
import rays
from scipy.ndimage import binary_dilation, gaussian_filter, shift

from tomodsm import ConeBeam, FanBeam, ParallelBeam, VectorBeam

FAULTS = "hardening", "metal", "scatter", "rings", "wide rings", "drift"
BEAMS = "parallel", "fan", "cone", "helix"
FLATS = 16


def body(kind, rng, radius, height):
    """Return a solid that is about as dense as 1, and taller than the scan."""
    tall = 60 * radius
    places = rng.uniform(-1, 1, (int(8 + 2.5 * height), 3)) * [0.5 * radius, 0.4 * radius, height]
    if kind == "bracket":
        pores = [rays.ball(-1, (x * radius, y * radius, z), 0.05 * radius) for x, y, z in _grid(rng, height)]
        return [rays.box(1, (0.04 * radius, 0, 0), (0.66 * radius, 0.46 * radius, tall), rng.uniform(0, 3)), *pores]
    grains = [rays.ball(rng.uniform(0.3, 1), place, rng.uniform(0.04, 0.11) * radius) for place in places]
    return [rays.ball(0.85, (*rng.uniform(-0.02, 0.02, 2) * radius, 0), (0.84 * radius, 0.84 * radius, tall)), *grains]


def _grid(rng, height):
    return [(x, y, rng.uniform(-height, height)) for x in np.linspace(-0.3, 0.3, 5) for y in np.linspace(-0.3, 0.3, 5)]


def metal_parts(rng, radius):
    """Return a blade, a wire, and a ball that ends within the scan."""
    turn = rng.uniform(0, 6) + np.array([0, 2.2, 4])
    x, y = 0.36 * radius * np.array([np.cos(turn), np.sin(turn)])
    return [
        rays.box(1, (x[0], y[0], 0), (0.09 * radius, 0.025 * radius, 60 * radius), rng.uniform(0, 3)),
        rays.ball(1, (x[1], y[1], 0), (0.035 * radius, 0.035 * radius, 60 * radius)),
        rays.ball(1, (x[2], y[2], 1), 0.06 * radius),
    ]


@dataclass
class Scan:
    """One geometry, sample and instrument, to which faults are added."""

    beam_kind: str = "cone"
    sample: str = "bracket"
    seed: int = 0
    columns: int = 128
    rows: int = 24
    photons: float = 2e4
    metal_density: float = 11

    def __post_init__(self):
        rng, radius = np.random.default_rng(self.seed), self.columns / 2
        turns = {"parallel": 0.5, "helix": 3}.get(self.beam_kind, 1)
        self.degrees = np.arange(0, 360 * turns, 1 if turns < 1 else 1.5)
        self.distances = {"source_origin": 4 * self.columns, "origin_detector": 4 * self.columns, "pixel_size": 2}
        self.pitch = 0.6 * self.rows
        angles = np.radians(self.degrees)
        self.beam = {
            "parallel": ParallelBeam(angles),
            "fan": FanBeam(angles, **self.distances),
            "cone": ConeBeam(angles, **self.distances),
            "helix": VectorBeam.helix(ConeBeam(angles, **self.distances), self.pitch),
        }[self.beam_kind]
        self.solid, self.metal = body(self.sample, rng, radius, 0.8 * self.rows), metal_parts(rng, radius)
        self.light, self.dense = (self._paths(each) * 1.1 / radius for each in (self.solid, self.metal))
        energies = np.geomspace(rng.uniform(24, 32), rng.uniform(90, 140), 8)
        self.spectrum = rng.dirichlet(np.full(8, 8))
        self.soft, self.hard = (
            share * (55 / energies) ** 2.8 + (1 - share) * (55 / energies) ** 0.3
            for share in (rng.uniform(0.25, 0.5), 0.85)
        )
        self.scatter, self.scatter_width = rng.uniform(0.06, 0.14), rng.uniform(0.06, 0.25) * self.columns

    def _paths(self, solid):
        """Return the (view, row, column) line integrals."""
        if self.beam_kind != "fan":
            vectors = self.beam if self.beam_kind == "helix" else VectorBeam.helix(self.beam, 0)
            return rays.line_integrals(solid, vectors, self.rows, self.columns).swapaxes(0, 1)
        level = VectorBeam.helix(ConeBeam(self.beam.angles, **self.distances), 0).vectors
        heights = np.arange(self.rows) - (self.rows - 1) / 2
        fans = (VectorBeam(level + height * np.array([0, 0, 1, 0, 0, 1, *[0] * 6])) for height in heights)
        return np.concatenate([rays.line_integrals(solid, fan, 1, self.columns) for fan in fans]).swapaxes(0, 1)

    def counts(self, faults=(), has_metal=False):
        """Return the counts and the flats. Without the fault "metal", any metal is seen by one energy."""
        rng, frame = np.random.default_rng([self.seed, 1]), (self.rows, self.columns)
        dense = self.metal_density * self.dense * (has_metal or "metal" in faults)
        through = np.exp(-self.light - dense)
        if {"hardening", "metal"} & set(faults):
            bands = zip(self.spectrum, self.soft, self.hard, strict=True)
            through = sum(share * np.exp(-a * self.light - b * dense) for share, a, b in bands)
        if "scatter" in faults:
            spread = gaussian_filter(through, self.scatter_width, mode="nearest", axes=(1, 2))
            through += self.scatter * (spread - through)
        if "rings" in faults:
            through **= rng.normal(1, 0.012, frame)
        if "wide rings" in faults:
            through *= np.exp(0.015 * _pattern(rng, frame, (6, 4)))
        beams = np.ones((FLATS + len(through), 1, 1))
        if "drift" in faults:
            pattern, times = 0.12 * _pattern(rng, frame, (2.5, 7)), np.arange(len(through))
            moves = np.c_[0.6 * np.sin(times / 5), 2.5 * np.sin(times / 23)]
            moves = np.concatenate([rng.permutation(moves)[:FLATS], moves])
            beams = np.exp([shift(pattern, move, mode="nearest") for move in moves])
        lit = self.photons * beams * np.ones(frame)
        return rng.poisson(lit[FLATS:] * through).astype(np.float32), rng.poisson(lit[:FLATS]).astype(np.float32)

    def error(self, volume):
        """Return that of the middle slices, inside the field and away from the metal, after one gain is fitted."""
        shape = self.rows - 8, self.columns, self.columns
        shape = (shape[0] + (len(volume) - shape[0]) % 2, *shape[1:])
        truth, metal = (rays.volume(each, shape) for each in (self.solid, self.metal))
        middle = np.arange(self.columns) - (self.columns - 1) / 2
        scored = (np.hypot(middle, middle[:, None]) < 0.46 * self.columns) & ~binary_dilation(metal > 0, iterations=3)
        found, right = volume[(len(volume) - shape[0]) // 2 :][: shape[0]][scored], truth[scored]
        return float(np.linalg.norm(found * (found @ right) / (found @ found) - right) / np.linalg.norm(right))


def _pattern(rng, shape, widths):
    pattern = gaussian_filter(rng.standard_normal(shape), widths)
    return (pattern - pattern.mean()) / pattern.std()
