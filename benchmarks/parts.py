"""What part of a refined volume costs: a few slices of a cone, and a plate in tiles. For Linux.

python benchmarks/parts.py cone FOLDER | plate FOLDER [SIDE]    (5 minutes each, with the default side of 256)
"""

import sys
from pathlib import Path

import numpy as np
import rays
import samples
import tifffile
from report import header, recon, row

from tomodsm import ConeBeam, VectorBeam

ANGLES = np.radians(np.arange(360))


def save(path, sinograms, noise):
    """Add noise to (row, view, column) line integrals, and save them as frames."""
    for seed, sinogram in enumerate(sinograms):
        sinogram += noise * np.random.default_rng(seed).standard_normal(sinogram.shape, np.float32)
    np.save(path, sinograms.swapaxes(0, 1))


def refined(scan, name, flags):
    """Run the command in a new process. Return its volume, its seconds and its peak memory in GB."""
    words = f"--logged --angles 0:360 --refine 15 --quiet --overwrite {flags}".split()
    figures = recon(scan, "-o", output := scan.with_name(name), *words)
    return tifffile.memmap(output), *figures


def cone(folder):
    beam = ConeBeam(ANGLES, source_origin=1536, origin_detector=1536, pixel_size=2)
    solid = np.vstack([samples.cylinder(0.4, 0.8), samples.LOPSIDED])
    save(scan := Path(folder, "cone.npy"), samples.through_cone(solid, beam, 512, 512, 512, oversample=1), 4)
    flags = "--cone --source-origin 1536 --origin-detector 1536 --pixel-size 2 --center 255.5 --tilt 0"
    refined(scan, "small.tif", f"{flags} --bin 8")  # Compiles.
    _, whole, peak = refined(scan, "whole.tif", flags)
    header("a cone of 512 cubed", "seconds", "over the whole", "peak memory in GB")
    row("all of it", whole, 1, peak)
    for name, rows in {"16 slices at the middle": "248:264", "16 slices near the top": "440:456"}.items():
        _, seconds, peak = refined(scan, "part.tif", f"{flags} --rows {rows}")
        row(name, seconds, seconds / whole, peak)


def plate(folder, side=256):
    """Two plates that are wider than the view, of which one has four times the area. Bins would hide the cost."""
    beam, first = VectorBeam.laminography(ANGLES[::2], np.radians(30)), None
    header("a plate from 180 views", "seconds", "over the first", "peak memory in GB")
    for width in (int(side), 2 * int(side)):
        solid = [
            rays.box(0.5, (0, 0, 0), (2 * width, 2 * width, 8)),
            *rays.grains(0, width**2 // 60, (width, width, 5)),
        ]
        save(scan := Path(folder, "plate.npy"), rays.line_integrals(solid, beam, width, width, oversample=1), 1)
        flags = f"--laminography 30 --center {(width - 1) / 2} --rows {width // 2 - 16}:{width // 2 + 16}"
        if first is None:
            refined(scan, "small.tif", f"{flags} --bin 4")  # Compiles.
        _, seconds, peak = refined(scan, "plate.tif", f"{flags} --memory 1500MB --scale 1")
        first = first or seconds
        row(f"{width} x {width}", seconds, seconds / first, peak)


if __name__ == "__main__":
    {"cone": cone, "plate": plate}[sys.argv[1]](*sys.argv[2:])
