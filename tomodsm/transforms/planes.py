"""The 3D Radon transform over planes, as in EPR imaging."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Array, Image, Vector, Volume
from tomodsm.core.filtering import Filtering
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.padding import padded
from tomodsm.numerics import machine
from tomodsm.numerics.jit import kernel
from tomodsm.settings import DEFAULTS, Settings, changed, refuse_unused, warn_if_idle
from tomodsm.survey.spectrum import Spectrum
from tomodsm.transforms.solid_domain import Normals, PlaneIntegrals, Solid, axes
from tomodsm.tuning.probe_choice import Evidence, choose_probe
from tomodsm.tuning.sampling import Sampling

SETTINGS_IN_3D = ("gamma", "width", "alpha", "support", "sharpness")
_EDGE_SLOPE = 4  # The power of plane integrals through sharp surfaces falls as this power of the frequency.


def reconstruct_planes(
    data: ArrayLike,
    normals: ArrayLike,
    *,
    shape: int | tuple[int, int, int],
    pixel_size: float = 1.0,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    workers: int | None = None,
    **changes_to_settings: Any,
) -> Volume:
    """Reconstruct a volume from its integrals over the planes `x . normal = offset`.

    Parameters
    ----------
    data
        Plane integrals as (normal, offset). Offsets are centred and `pixel_size` apart.
    normals
        (normal, 3) directions in the volume's axis order, on a sphere or a hemisphere, evenly
        spread or not. Each is weighted by the area nearest to it.
    shape, voxel_size
        Of the volume, whose middle is the origin. By default a voxel is `pixel_size` wide.
    settings, **changes_to_settings
        `gamma` (below 1.5; 1 is quantitative and the default), `width`, `alpha` (above 3),
        `sharpness` and `support`: "cube", "ball" or a mask. "auto" is the cube if that explains
        the data better than the ball that the offsets span. The paper has `gamma=0.9, width=1,
        alpha=4, support="cube"`.
    workers
        Threads. By default, every core that the process may use.

    Returns
    -------
    ndarray
        float32 density, per unit of `pixel_size` squared.
    """
    settings = changed(settings, changes_to_settings)
    sides = checks.shape(shape, 3)
    refuse_unused(settings, SETTINGS_IN_3D, "planes")
    warn_if_idle(settings)
    integrals, units = _checked(data, normals)
    pixel = checks.positive("pixel_size", pixel_size)
    offsets = integrals.shape[1]
    voxel = 1.0 if voxel_size is None else checks.positive("voxel_size", voxel_size) / pixel
    reach = math.ceil(math.hypot(*sides) * voxel / 2) + 2
    checks.fits(
        f"a volume of shape {sides}", 32.0 * math.prod(sides) + 32.0 * len(integrals) * reach, "use a smaller shape"
    )
    weights, distinct = _areas(units)
    solid, chords = _domain(settings.support, integrals, units, sides, voxel)
    sampling = Sampling(1.0, math.sqrt(2 * np.pi / distinct), float(weights @ weights), dimensions=3)
    # The map restores the domain's own surface, so only the rest can be blurred.
    rest = min(
        integrals, _unexplained(integrals, chords), key=lambda each: float(np.abs(np.diff(each)).sum(dtype=float))
    )
    power = Spectrum.over_white_noise(rest, _EDGE_SLOPE)
    probe = choose_probe([Evidence(power, max(solid.volume, 1), sampling)], settings)

    first = offsets // 2 - reach
    filtered = np.empty((2, len(integrals), 2 * reach + 1), np.float32)
    for views, noise, out in zip((integrals, chords), (math.sqrt(power.noise[0]), 0.0), filtered, strict=True):
        wide, margin = padded(views, noise)
        wanted = range(first + margin, first + margin + out.shape[1])
        by_view = weights[:, None].astype(np.float32)
        Filtering.of(wide, np.arange(len(wide)), probe, wanted, by_view).write_to(out)
    volume, values = _backproject(
        filtered, units, (offsets - 1) / 2 - first, axes(sides, voxel), checks.workers(workers)
    )
    NormalisationMap.on_mask(values, solid.mask).divide(volume, integrals.sum(dtype=float) / chords.sum(dtype=float))
    return volume * solid.mask / np.float32(pixel**2)


def _checked(data: ArrayLike, normals: ArrayLike) -> tuple[PlaneIntegrals, Normals]:
    integrals = checks.array("data", data, "(normal, offset)", (2,))
    vectors = checks.array("normals", normals, "(normal, 3)", (2,))
    if vectors.shape != (len(integrals), 3):
        raise ValueError(
            f"normals must have shape ({len(integrals)}, 3), one for each row of data, got {vectors.shape}"
        )
    if integrals.shape[1] < 4:
        raise ValueError(f"data must have at least 4 offsets, got shape {integrals.shape}; offsets are its last axis")
    checks.finite("data", integrals)
    checks.finite("normals", vectors)
    lengths = np.linalg.norm(vectors.astype(float), axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError(f"normals must not be zero, got one at index {int(lengths.argmin())}; remove that row")
    if np.linalg.matrix_rank(vectors / lengths, tol=1e-4) < 3:
        raise ValueError("normals must span three dimensions, got all in one plane; use reconstruct for slices")
    return np.array(integrals, np.float32, order="C"), vectors / lengths


def _areas(normals: Normals) -> tuple[Vector, int]:
    """Return each normal's share of the hemisphere, and the number of distinct directions."""
    from scipy.spatial import KDTree, SphericalVoronoi

    both = np.vstack([normals, -normals])  # A plane is the same from either side.
    alike = np.array([min(near) for near in KDTree(both).query_ball_point(both, 1e-4)])
    kept, cell, repeats = np.unique(alike, return_inverse=True, return_counts=True)
    areas = SphericalVoronoi(both[kept], threshold=1e-7).calculate_areas() / repeats
    return areas[cell[: len(normals)]], len(kept) // 2


def _domain(
    support: str | Volume, integrals: PlaneIntegrals, normals: Normals, shape: tuple[int, ...], voxel: float
) -> tuple[Solid, PlaneIntegrals]:
    offsets = integrals.shape[1]
    if isinstance(support, str) and support == "auto":
        solids = [Solid.round(max(offsets / 2, voxel), shape, voxel)]
        if offsets + 2 >= (np.abs(normals) @ shape).max() * voxel:
            solids.append(Solid.given("square", shape, voxel))
    else:
        solids = [Solid.given(support, shape, voxel)]
    candidates = [(solid, solid.areas(normals, offsets)) for solid in solids]
    return min(
        candidates, key=lambda candidate: float(np.square(_unexplained(integrals, candidate[1]), dtype=float).sum())
    )


def _unexplained(integrals: PlaneIntegrals, chords: PlaneIntegrals) -> PlaneIntegrals:
    """Return what is left of the data after their best multiple of a domain's `chords`."""
    exact = chords.astype(float)
    return integrals - chords * np.float32((integrals * exact).sum() / max((exact**2).sum(), 1e-30))


def _backproject(filtered: Array, normals: Normals, center: float, grid: list[Vector], workers: int) -> Array:
    """Return the two volumes, stacked, of (2, normal, offset) filtered data. They share all their indexing."""
    steps = np.diff(filtered, append=np.float32(0))
    table = np.stack([*filtered, *steps], axis=-1)
    out = np.zeros((2, *map(len, grid)), np.float32)

    def layer(i: int) -> None:
        _smear(table, normals, center + normals[:, 0] * grid[0][i], grid[1], grid[2], out[0, i], out[1, i])

    list(machine.threaded(layer, range(len(grid[0])), workers))
    return out


@kernel
def _smear(table: Array, normals: Normals, origins: Vector, b: Vector, c: Vector, first: Image, second: Image) -> None:
    """Add to one layer of each volume. `table` is (normal, offset, 4): both values, and the steps to the next."""
    for n in range(len(normals)):
        samples = table[n]
        rate = np.float32(normals[n, 2])
        for j in range(len(b)):
            base = np.float32(origins[n] + normals[n, 1] * b[j])
            one = first[j]
            two = second[j]
            for k in range(len(c)):
                at = base + rate * np.float32(c[k])
                whole = np.int32(at)
                part, i = at - np.float32(whole), np.uintp(whole)
                one[k] += samples[i, 0] + part * samples[i, 2]
                two[k] += samples[i, 1] + part * samples[i, 3]
