"""One pass on limited angles down to 30 degrees, on drawn objects and on a measured fan-beam scan.

python benchmarks/limited.py    (TOMODSM_DATA names the folder of the measured scan)

Each figure is the relative error inside the object, as the mean over arcs that start at four angles.
"""

import os
from pathlib import Path

import measured
import numpy as np
from report import header, row
from scipy import ndimage

import tomodsm
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import box, disc

SPANS, STARTS, SIZE = (120, 90, 60, 30), (0, 50, 100, 230), 160
OBJECTS = {
    "head": phantoms.HEAD,
    "foam": phantoms.foam(),
    "block": [(1, box(0.1, 0, 0.5, 0.4, 0.3)), (0.5, disc(0.2, 0.1, 0.15))],
    "plate": [(1, box(0, 0, 0.8, 0.12, 0.2))],
    "two rods": [(1, disc(-0.5, 0.3, 0.25)), (0.3, disc(0.45, -0.3, 0.3))],
}


def drawn(phantom):
    def one_pass(start, span):
        angles = np.radians(np.arange(start, start + span))
        return tomodsm.reconstruct(phantoms.noisy(phantoms.sinogram(phantom, angles, SIZE), "gaussian", 0.02), angles)

    truth = phantoms.image(phantom, SIZE)
    return one_pass, truth, ndimage.binary_fill_holes(truth > 0)


def helsinki(folder):
    htc = measured.Htc(folder)
    return htc.arc, htc.reference, ndimage.binary_erosion(ndimage.binary_fill_holes(htc.truth), iterations=3)


def mean_error(one_pass, truth, inside, span):
    return np.mean([phantoms.error(one_pass(start, span)[inside], truth[inside]) for start in STARTS])


if __name__ == "__main__":
    cases = {name: drawn(phantom) for name, phantom in OBJECTS.items()}
    cases["HTC 2022, measured"] = helsinki(Path(os.environ["TOMODSM_DATA"]))
    header("object", *(f"{span} degrees" for span in SPANS))
    for name, case in cases.items():
        row(name, *(mean_error(*case, span) for span in SPANS))
