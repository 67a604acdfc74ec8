"""Figures on measured scans. The tooth ships with TomoPy; TOMODSM_DATA names the folder of the others.

python benchmarks/measured.py [PICTURE]
"""

import os
import sys
from pathlib import Path

import astra
import numpy as np
import peers
import scipy.io
import scipy.ndimage
import tomopy
from report import header, row
from skimage.filters import threshold_otsu

import tomodsm
from tomodsm import pipeline
from tomodsm.examples.phantoms import error
from tomodsm.io.output.pictures import save_sheet

TOOTH, TOOTH_CENTER = Path(tomopy.__file__).parent / "data" / "tooth.h5", 295.9
NEUTRON_CENTER = 244.7  # Where its slice is sharpest.
HTC_VOXEL = 0.148322


class Tooth:
    """Row 0, with every seventh view to reconstruct from and the other 155 to score against."""

    def __init__(self):
        stack, beam = pipeline.load_sinograms(TOOTH, setup=pipeline.Setup(center=TOOTH_CENTER))
        self.sinogram, self.angles = stack[0], beam.angles
        self.few = np.arange(len(self.angles)) % 7 == 0
        self._centred = scipy.ndimage.shift(self.sinogram, (0, 319.5 - TOOTH_CENTER), mode="nearest")
        self.field = np.hypot(*np.mgrid[:640, :640] - 319.5) < TOOTH_CENTER

    def dsm(self, views=slice(None), **settings):
        beam = tomodsm.ParallelBeam(self.angles[views], center=TOOTH_CENTER)
        return tomodsm.reconstruct(self.sinogram[views], beam, **settings)

    def fbp(self, views=slice(None), window="ram-lak"):
        return peers.astra_fbp(self._centred[views], self.angles[views], window)

    def score(self, image, window="hamming"):
        """Return the error over that of the best FBP filter, against FBP of the other views with `window`."""
        truth = self.fbp(~self.few, window)[self.field]
        best = min(error(self.fbp(self.few, each)[self.field], truth) for each in peers.FILTERS)
        return error(image[self.field], truth) / best

    def crack(self, image):
        """Return the depth of the crack in the upper enamel, over the enamel's level and over its noise."""
        rows = image[238:256, 258:296]
        level = np.quantile(rows, 0.75, axis=1)
        depth = np.mean(level - rows.min(1))
        return depth / level.mean(), depth / image[375:395, 375:395].std()

    def gridrec(self):
        return peers.gridrec(self.sinogram[None], self.angles, center=TOOTH_CENTER)[0]


class Htc:
    """Case 01a of the Helsinki Tomography Challenge 2022, through the ASTRA plugin."""

    def __init__(self, folder):
        self._folder = folder
        self.truth = self._load("recon_fbp_seg", "reconFullFbpSeg") > 0

    def _load(self, name, key):
        return scipy.io.loadmat(self._folder / "htc2022" / f"htc2022_01a_{name}.mat", simplify_cells=True)[key]

    def dsm(self, name, **options):
        scan, half = self._load(name, f"CtData{name.title()}"), 256 * HTC_VOXEL
        beam = astra.create_proj_geom("fanflat", 0.2, 560, np.radians(scan["parameters"]["angles"]), 410.66, 143.08)
        volume = astra.create_vol_geom(512, 512, -half, half, -half, half)
        tomodsm.register_astra()
        return peers.run_astra("DSM", scan["sinogram"], beam, volume, options, projector="line_fanflat")

    @property
    def reference(self):
        """The organisers' image from all views, per mm."""
        return self._load("recon_fbp", "reconFullFbp") / HTC_VOXEL

    def full(self, views=slice(None)):
        """Return the full scan's sinogram and beam."""
        scan = self._load("full", "CtDataFull")
        angles = np.radians(scan["parameters"]["angles"][views])
        return scan["sinogram"][views], tomodsm.FanBeam(
            angles, source_origin=410.66, origin_detector=143.08, pixel_size=0.2
        )

    def arc(self, start, span, **settings):
        """Return the image from so many degrees of the full scan."""
        views = slice(2 * start, 2 * (start + span) + 1)
        return tomodsm.reconstruct(*self.full(views), shape=512, voxel_size=HTC_VOXEL, **settings)

    def score(self, image):
        """Return Matthews' correlation with the organisers' segmentation."""
        clipped = np.maximum(image, 0)
        return np.corrcoef((clipped > threshold_otsu(clipped)).ravel(), self.truth.ravel())[0, 1]

    def grey(self, image):
        return image[self.truth].mean() / self.reference[self.truth].mean()


def neutron(folder):
    """Return the image of the whole sinogram, and of one cut down to an axis 45 columns from its edge."""
    reading, setup = pipeline.Reading(angles="0..360"), pipeline.Setup(center=NEUTRON_CENTER, rings=True)
    stack, beam = pipeline.load_sinograms(folder / "neutron_360.tif", reading, setup)
    offset, settings = tomodsm.ParallelBeam(beam.angles, center=NEUTRON_CENTER - 200), tomodsm.tune(stack, beam)
    whole = tomodsm.reconstruct(stack[0], beam, settings=settings)
    return whole, tomodsm.reconstruct(stack[0, :, 200:], offset, shape=503, settings=settings)


def main(picture=None):
    tooth = Tooth()
    once, refined, full = tooth.dsm(tooth.few), tooth.dsm(tooth.few, refine=15), tooth.dsm()
    header("scan", "measure", "one pass", "`refine=15`")
    both = once, refined
    row("tooth, 26 views", "error over the best FBP filter's, against the other 155 views", *map(tooth.score, both))
    depths = (f"{tooth.crack(image)[1]:.1f}" for image in both)
    row("the same", "the crack's depth, in standard deviations of the enamel", *depths)
    depths = (tooth.crack(image)[0] / tooth.crack(tooth.gridrec())[0] for image in (full, tooth.dsm(refine=15)))
    row("tooth, all views", "the crack's depth, over that with gridrec", *depths)
    if picture:
        images = {
            "FBP, smoothest filter, 26 views": tooth.fbp(tooth.few, "parzen"),
            "DSM, 26 views": once,
            "DSM with refine=15, 26 views": refined,
            "DSM, all 181 views": full,
        }
        teeth = {title: (image[170:500, 180:510] + 0.002) / 0.012 for title, image in images.items()}
        save_sheet(Path(picture), teeth, 4, (0, 1), 3.2)
    if folder := os.environ.get("TOMODSM_DATA"):
        htc = Htc(Path(folder))
        for name, title in {"full": "HTC 2022, a fan over 360 degrees", "limited": "the same over 90 degrees"}.items():
            scores = (f"{htc.score(htc.dsm(name, refine=steps)):.3f}" for steps in (0, 15))
            row(title, "Matthews correlation with the organisers' segmentation", *scores)
        whole, cut = neutron(Path(folder))
        row("neutrons, cut to an offset axis", "difference from the uncut result", f"{error(cut, whole):.3f}", "")


if __name__ == "__main__":
    main(*sys.argv[1:])
