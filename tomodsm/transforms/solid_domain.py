"""Domains in 3D, and R1: the area that each plane cuts from them, averaged over a detector pixel."""

import itertools
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Array, Vector, Volume
from tomodsm.numerics.jit import kernel

Normals = Array  # (normal, 3)
PlaneIntegrals = Array  # (normal, offset)

_FINE = 8  # Limit: bins a voxel, in which a mask's voxels are counted.


@dataclass(frozen=True, eq=False)
class Solid:
    mask: Volume
    voxel: float
    ball: float | None = None  # Its radius, if it is a ball that the mask only samples.

    @classmethod
    def given(cls, support: str | Volume, shape: tuple[int, ...], voxel: float) -> "Solid":
        if isinstance(support, np.ndarray):
            if support.shape != shape:
                raise ValueError(f"support must have the volume's shape, {shape}, got {support.shape}")
            return cls(support, voxel)
        if support in ("hull", "uncut"):
            raise ValueError(f"support must be 'auto', 'cube', 'ball' or a mask in 3D, got {support!r}")
        return (
            cls.round(min(shape) * voxel / 2, shape, voxel) if support == "disc" else cls(np.ones(shape, bool), voxel)
        )

    @classmethod
    def round(cls, radius: float, shape: tuple[int, ...], voxel: float) -> "Solid":
        squares = sum(axis**2 for axis in np.ix_(*axes(shape, voxel)))
        return cls(np.asarray(squares) <= radius**2, voxel, radius)

    @property
    def volume(self) -> float:
        return float(self.mask.sum() * self.voxel**3)

    def areas(self, normals: Normals, offsets: int) -> PlaneIntegrals:
        edges = np.arange(offsets + 1) - offsets / 2
        if self.ball:
            t = np.clip(edges, -self.ball, self.ball)
            below = np.tile(np.pi * (self.ball**2 * t - t**3 / 3), (len(normals), 1))
        elif self.mask.all():
            below = (
                np.array([box_below(edges, normal * self.mask.shape * self.voxel) for normal in normals]) * self.volume
            )
        else:
            below = np.array([self._mask_below(edges, normal) for normal in normals]) * self.voxel**3
        return np.diff(below).astype(np.float32)

    def _mask_below(self, edges: Vector, normal: Vector) -> Vector:
        half = _FINE * (sum(self.mask.shape) // 2 + 2)
        counts = np.zeros(2 * half + 1)
        a, b, c = (n * axis * _FINE for n, axis in zip(normal, axes(self.mask.shape, 1), strict=True))
        _count(self.mask, a, b, c, counts)
        footprint = np.diff(box_below(np.arange(-_FINE, _FINE + 2) - 0.5, normal * _FINE))
        upper_edges = (np.arange(-half, half + 1) + 0.5) * self.voxel / _FINE
        return np.interp(edges, upper_edges, np.cumsum(np.convolve(counts, footprint, "same")))


def axes(shape: tuple[int, ...], voxel: float) -> list[Vector]:
    return [(np.arange(side) - (side - 1) / 2) * voxel for side in shape]


def box_below(t: Vector, extents: Vector) -> Vector:
    """Return the share of a box below the planes at `t`, given its sides' extents along their normal."""
    extents = np.maximum(np.abs(extents), 1e-4 * np.abs(extents).max())
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    # By symmetry from the lower half alone, where the terms do not cancel.
    lower = signs.prod(1) @ np.maximum((signs @ extents / 2)[:, None] - np.abs(t), 0) ** 3 / (6 * extents.prod())
    return np.where(t < 0, lower, 1 - lower)


@kernel
def _count(mask: Volume, a: Vector, b: Vector, c: Vector, counts: Vector) -> None:
    for i in range(len(a)):
        for j in range(len(b)):
            base = len(counts) / 2 + a[i] + b[j]
            for k in range(len(c)):
                counts[np.uintp(base + c[k])] += mask[i, j, k]
