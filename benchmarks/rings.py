"""Ring removal beside algotom's `remove_all_stripe`, on drawn and on measured scans. Needs `pip install algotom`.

python benchmarks/rings.py [PICTURE]
"""

import itertools
import os
import sys
from pathlib import Path

import measured
import numpy as np
from report import geometric_mean, header, ratio, row
from scipy import ndimage

import tomodsm
from tomodsm import pipeline
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, disc
from tomodsm.io.output.pictures import save_sheet
from tomodsm.preparation.rings import remove_rings

FIXED = tomodsm.Settings(gamma=0.5, width=0.6, alpha=8, support="disc", outliers=False)
OBJECTS = {
    "head": phantoms.HEAD,
    "foam": phantoms.foam(),
    "grains": phantoms.grains(),
    "centred tube": [(1, disc(0, 0, 0.7)), (-0.8, disc(0, 0, 0.64))],
    "centred pin": [(1, disc(0, 0, 0.04)), (0.1, Ellipse(0.1, 0, 0.6, 0.5))],
    "centred layers, 6 pixels thick": [((-1) ** k, disc(0, 0, 0.8 - 0.03 * k)) for k in range(20)],
}
SIZES = (3, 5, 11, 21)  # Of algotom's narrow window. Its default is the last.


def algotom(sinogram, size):
    from algotom.prep.removal import remove_all_stripe

    return -np.log(remove_all_stripe(np.exp(-sinogram), la_size=2 * size + 9, sm_size=size).clip(1e-4))


def stripes(clean, rng):
    views, columns = clean.shape
    weak, strong = rng.normal(0, 0.01, columns), np.zeros(columns)
    for first in rng.integers(columns - 3, size=columns // 25):
        strong[first : first + rng.integers(1, 4)] += rng.normal(0, 0.12)
    late = np.arange(views)[:, None] > 0.6 * views
    return [weak, strong + weak / 3, ndimage.gaussian_filter1d(strong, 3), 0.7 * clean * (weak + strong), late * strong]


def drawn():
    """The error over that of the same scan without stripes. algotom has its best size for each."""
    header("object", "stripes left in", "ours", "algotom", "no stripes: ours", "no stripes: algotom")
    angles, rng = np.linspace(0, np.pi, 360, endpoint=False), np.random.default_rng(0)
    for name, phantom in OBJECTS.items():
        clean = phantoms.sinogram(phantom, angles, 384)
        truth, clean = (each * 1.2 / clean.max() for each in (phantoms.image(phantom, 384), clean))
        noisy = clean + rng.normal(0, 0.01, clean.shape)

        def errors(sinogram, truth=truth):
            tried = [sinogram, remove_rings(sinogram), *(algotom(sinogram, size) for size in SIZES)]
            found = [phantoms.error(image, truth) for image in tomodsm.reconstruct(tried, angles, settings=FIXED)]
            return np.array([*found[:2], min(found[2:])])

        without = errors(noisy)
        striped = geometric_mean([errors(noisy + each) for each in stripes(clean, rng)])
        row(name, *striped / without[0], *without[1:] / without[0])


def arcs(image):
    """Return the median of the image along arcs of 45 degrees, as (arc, radius), and the rest of it."""
    angles, radii = np.linspace(0, 2 * np.pi, 720, endpoint=False)[:, None], np.arange(4, 0.45 * len(image))
    polar = ndimage.map_coordinates(image, (len(image) - 1) / 2 + radii * [np.sin(angles), np.cos(angles)], order=1)
    polar = polar.reshape(8, 90, -1)
    return np.median(polar, axis=1), polar - np.median(polar, axis=1, keepdims=True)


def ripple(image):
    profiles = arcs(image)[0]
    return np.abs(profiles - ndimage.median_filter(profiles, (1, 9))).mean()


def scans(folder):
    for name, path, reading, center, rows in [
        ("tooth", measured.TOOTH, pipeline.Reading(), measured.TOOTH_CENTER, "0"),
        ("neutron", folder / "neutron_360.tif", pipeline.Reading(angles="0..360"), measured.NEUTRON_CENTER, "0"),
        ("TIFF stack", folder / "tiff_stack", pipeline.Reading(), 85.9, "82"),
    ]:
        stack, beam = pipeline.load_sinograms(path, reading, pipeline.Setup(center=center, rows=rows, as_given=True))
        yield name, stack[0], beam


def on_measured(folder, picture):
    """Rings are the ripple along the radius, over that before. Other change is in percent of the image."""
    header("scan", "ours: rings, other change", *(f"algotom, size {size}" for size in SIZES))
    shown = {}
    for name, sinogram, beam in scans(folder):
        tried = [sinogram, remove_rings(sinogram), *(algotom(sinogram, size) for size in SIZES)]
        before, *after = tomodsm.reconstruct(tried, beam, settings=FIXED)
        changes = [np.sqrt(np.mean(arcs(image - before)[1] ** 2) / np.mean(before**2)) for image in after]
        row(
            name,
            *(
                f"{ripple(image) / ripple(before):.2f}, {change:.0%}"
                for image, change in zip(after, changes, strict=True)
            ),
        )
        low, high = np.percentile(before, [2, 97])
        for title, image in zip(("as measured", "ours", "algotom, size 11"), (before, after[0], after[3]), strict=True):
            shown[f"{name}: {title}"] = (image - low) / (high - low)
    if picture:
        save_sheet(Path(picture), shown, 3, (0, 1))


def speed():
    angles = np.linspace(0, np.pi, 1500, endpoint=False)
    sinogram = phantoms.noisy(phantoms.sinogram(phantoms.HEAD, angles, 2048, oversample=1) / 500, "gaussian", 0.02)
    stack = np.array([*itertools.repeat(sinogram, 8)])
    header("time at 1500 x 2048, one core", "over one pass's")
    for name, job in {"ours": lambda: remove_rings(sinogram), "algotom": lambda: algotom(sinogram, 21)}.items():
        row(name, 8 * ratio(job, lambda: tomodsm.reconstruct(stack, angles, workers=1), 3))


if __name__ == "__main__":
    drawn()
    on_measured(Path(os.environ["TOMODSM_DATA"]), sys.argv[1] if sys.argv[1:] else None)
    speed()
