"""Time frames that inform each other, over the same frames refined alone.

python benchmarks/series.py [quality [SEED] | fit]
"""

import functools
import sys
import time

import numpy as np
import samples
from report import header, row

import tomodsm
from tomodsm import fitted

SIZE, SLICES, FRAMES = 96, 12, 10
REFINED = {"refine": 15, "volumetric": True}
GOLDEN = np.pi * (5**0.5 - 1) / 2
SCANS = {  # The views in a frame, all the angles, and the photons a ray.
    "half turns, 300 photons": (72, np.arange(72 * FRAMES) * np.pi / 72, 300),
    "interlaced, 2000 photons": (30, np.pi / 30 * (np.arange(30 * FRAMES) + np.arange(30 * FRAMES) // 30 * 0.4), 2000),
    "golden, 20,000 photons": (18, GOLDEN * np.arange(18 * FRAMES), 20_000),
}
_DENSITY = 1.6 / SIZE
_AT_ONCE = 6  # Views that see the sample at the same time.


def thin(sample):
    """Return the parts that reach the slices."""
    return sample[np.abs(sample[:, 4]) < sample[:, 5] + 2 * SLICES / SIZE]


def dissolving(time, seed):
    """Each grain of a mortar dissolves within a short time of its own."""
    solid = thin(samples.mortar(seed)[:400])
    begins = np.random.default_rng(seed).uniform(-0.2, 1.6, len(solid))
    is_grain = (solid[:, 1] == 0) & (solid[:, 0] > 0) & (np.arange(len(solid)) > 0)
    solid[:, 0] -= is_grain * 0.9 * np.clip((time - begins) / 0.05, 0, 1)
    return solid


def swelling(time, seed):
    """Every pore grows."""
    solid, size = thin(samples.pores(seed)), 0.6 + 0.4 * time
    solid[1:, 5] *= size
    solid[1:, 6:] /= size
    return solid


def settling(time, seed):
    """The upper half of some sand slides sideways and down."""
    solid = thin(samples.sand(seed))
    solid[2:, 2:5] += time * np.clip(solid[2:, 3:4], 0, 1) * [0.1, -0.1, -0.08]
    return solid


def stirred(time, seed):
    """A texture twists, by several voxels a frame at its rim."""
    solid = thin(samples.soft(seed)[:1500])
    places = (solid[1:, 2] + 1j * solid[1:, 3]) * np.exp(0.7j * time * np.hypot(solid[1:, 2], solid[1:, 3]))
    solid[1:, 2], solid[1:, 3] = places.real, places.imag
    return solid


SCENES = dissolving, swelling, settling, stirred


def scanned(scene, angles, photons, seed=0):
    """Return the (slice, view, column) line integrals of a sample whose state is a function of the time, 0 to 1."""
    paths = []
    for first in range(0, len(angles), _AT_ONCE):
        solid = scene((first + _AT_ONCE / 2) / len(angles))
        paths.append(samples.sinograms(solid, angles[first : first + _AT_ONCE], SIZE, SLICES))
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-_DENSITY * np.concatenate(paths, axis=1)))
    return (-np.log(counts.clip(1) / photons) / _DENSITY).astype(np.float32)


def alone(data, angles, views, **settings):
    firsts = range(0, len(angles), views)
    return np.array(
        [tomodsm.reconstruct(data[:, at : at + views], angles[at : at + views], **settings) for at in firsts]
    )


@functools.cache
def case(scene, scan, seed):
    """Return the data, the truth, its masks, and the errors and the seconds of the frames alone."""
    views, angles, photons = SCANS[scan]
    data = scanned(functools.partial(scene, seed=seed), angles, photons)
    truth = np.array([samples.volume(scene((at + 0.5) / FRAMES, seed), SIZE, SLICES, 2) for at in range(FRAMES)])
    inside = np.hypot(*np.indices((SIZE, SIZE)) - (SIZE - 1) / 2) < 0.42 * SIZE
    masks = np.broadcast_to(inside, truth.shape), inside & (np.abs(np.gradient(truth, axis=0)) > 0.05)
    start = time.perf_counter()
    volumes = alone(data, angles, views, **REFINED)
    return data, truth, masks, errors(volumes, truth, masks), time.perf_counter() - start


def errors(volumes, truth, masks):
    return np.array([np.sqrt(np.mean((volumes - truth)[mask] ** 2)) for mask in masks])


def ratios(scene, scan, seed):
    """Return the error of the whole sample and of its changing voxels, and the time: all over those of frames alone."""
    data, truth, masks, plain, seconds = case(scene, scan, seed)
    views, angles, _ = SCANS[scan]
    start = time.perf_counter()
    volumes = tomodsm.reconstruct_series(data, angles, views_per_frame=views, **REFINED)
    return *(errors(volumes, truth, masks) / plain), (time.perf_counter() - start) / seconds


def quality(seed=1):
    ratios(SCENES[0], next(iter(SCANS)), int(seed))  # Which compiles.
    case.cache_clear()
    table = np.array([[ratios(scene, scan, int(seed)) for scan in SCANS] for scene in SCENES])
    header("whole sample (changing voxels)", *SCANS)
    for scene, cells in zip(SCENES, table, strict=True):
        row(scene.__name__, *(f"{whole:.2f} ({changing:.2f})" for whole, changing, _ in cells))
    whole, changing, seconds = np.exp(np.log(table).mean(axis=(0, 1)))
    print(f"\nThe mean is {whole:.2f} ({changing:.2f}), in {seconds:.2f} of the time.")


def fit():
    """Try each constant a little higher and lower, on a seed of its own."""

    def score():
        table = np.array([ratios(scene, scan, 0)[:2] for scene in SCENES for scan in SCANS])
        return np.exp(np.log(table).mean(axis=0)).round(3), table.max(axis=0).round(2)

    print("as they are", *score())
    for name in ("STILL_COUPLING", "NOTICED_CHANGE", "CHANGE_BLUR", "SPARED_BY_TIME"):
        value = getattr(fitted, name)
        for factor in (0.7, 1.4):
            setattr(fitted, name, factor * value)
            print(f"{name} = {factor * value:.2g}", *score())
        setattr(fitted, name, value)


if __name__ == "__main__":
    name, *rest = sys.argv[1:] or ["quality"]
    {"quality": quality, "fit": fit}[name](*rest)
