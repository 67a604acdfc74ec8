"""Draw docs/symptoms.md: python scripts/symptom_figures.py FOLDER

Each picture is one made-up scan with one fault, through `tomodsm recon` as it is and as it is cured.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from tomodsm import ParallelBeam
from tomodsm.cli import main
from tomodsm.examples import phantoms
from tomodsm.io.output.pictures import save_sheet
from tomodsm.preparation import straightened

SIZE, COLUMNS, CENTER, DENSITY = 220, 256, 130.0, 0.008


def scan(views=360, photons=20_000, rows=2, tilt=0.0, stripes=0.0):
    """Return the (view, row, column) line integrals of grains in a tube."""
    rng = np.random.default_rng(0)
    beam = ParallelBeam(np.linspace(0, np.pi, views, endpoint=False), center=CENTER)
    paths = np.repeat(DENSITY * phantoms.sinogram(phantoms.grains(), beam, SIZE, COLUMNS)[:, None], rows, axis=1)
    paths = straightened(paths, tilt=-tilt, center=CENTER) + rng.normal(0, stripes, COLUMNS)
    return -np.log(rng.poisson(photons * np.exp(-paths)).clip(1) / photons).astype(np.float32)


SYMPTOMS = {  # The scan, and the flags that show the fault and that cure it.
    "centre": ({}, "--center 127 --as-given", ""),
    "rings": ({"stripes": 0.012}, "--as-given", ""),
    "noise": ({"photons": 60, "rows": 12}, "", "--volumetric --refine 15"),
    "blur": ({"photons": 300}, "", "--sharpness 1"),
    "streaks": ({"views": 24}, "", "--refine 15"),
    "tilt": ({"rows": 200, "views": 180, "tilt": 2}, "--as-given --rows 6", "--rows 6"),
}


def draw(name, folder, work):
    options, *both = SYMPTOMS[name]
    np.save(work / "scan.npy", scan(**options))
    images = {}
    for flags in both:
        usual = ["--logged", "--angles", "0:180", "--size", "200", "--overwrite", "--quiet"]
        if main(["recon", str(work / "scan.npy"), "-o", str(work / "out.tif"), *usual, *flags.split()]):
            sys.exit(f"{name} failed")
        volume = tifffile.imread(work / "out.tif").reshape(-1, 200, 200)
        images[flags.replace("--rows 6", "").strip() or "no flags"] = volume[len(volume) // 2]
    save_sheet(folder / f"symptom-{name}.png", images, 2, (-0.2 * DENSITY, 1.8 * DENSITY), 3.2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for symptom in SYMPTOMS:
            draw(symptom, Path(sys.argv[1]), Path(temporary))
