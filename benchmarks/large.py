"""The measure of `inside.py` at a real size, where the detector samples far more finely than the photons resolve.

python benchmarks/large.py slices | volumes | cone | cost | measured    (1 to 10 minutes each)

The samples are kinds that no constant was fitted on. Time is over that of one pass. TOMODSM_DATA names the folder of
the measured scans.
"""

import dataclasses
import functools
import os
import sys
import warnings
from pathlib import Path

import inside
import numpy as np
import samples
import tifffile
from report import geometric_mean, header, row, timed
from scipy import ndimage

import tomodsm
from tomodsm import preparation
from tomodsm.examples import phantoms
from tomodsm.examples.fbp import fbp

SCANS = {  # Photons a ray, and the scintillator's blur in pixels.
    "2000 photons": (2000, 0),
    "200 photons": (200, 0),
    "20 photons": (20, 0),
    "20 photons, scintillator": (20, 1.5),
}
HALF_TURN = np.linspace(0, np.pi, 600, endpoint=False)
GAUSSIANS = 0.7 * 2 ** np.arange(0, 4.1, 0.25)  # Standard deviations, in voxels.
RAMP = {"gamma": 0.5, "width": 0.01, "alpha": 8, "support": "disc", "outliers": False}  # A probe of no width is FBP.
IN_3D = {"volumetric": {"volumetric": True}, "refined": {"volumetric": True, "refine": 15}, "learnt": {"learn": True}}


class Case(inside.Case):
    @functools.cached_property
    def plain(self):
        return np.stack([fbp(sinogram, self.angles, "ram-lak") for sinogram in self.data])

    @functools.cached_property
    def fbp(self):
        """The error with the best Gaussian, which is round if it reaches across slices."""
        right, errors = self.scored(self.truth), [np.inf]
        for sigma in GAUSSIANS:
            smoothed = ndimage.gaussian_filter(self.plain, (sigma * self.across, sigma, sigma))
            errors.append(phantoms.error(self.scored(smoothed), right))
            if errors[-1] > errors[-2]:
                break
        return min(errors)


def cases(name, seed, size, slices, scans=SCANS, across=False):
    sample = (samples.SAMPLES | samples.UNSEEN)[name](seed)
    sharp, clean = samples.volume(sample, size, slices, 2), samples.sinograms(sample, HALF_TURN, size, slices, 1)
    made = []
    for photons, blur in (SCANS[scan] for scan in scans):
        data = ndimage.gaussian_filter(phantoms.noisy(clean, "photons", photons, seed), (blur * across, 0, blur))
        made.append(Case(data, HALF_TURN, ndimage.gaussian_filter(sharp, (blur * across, blur, blur)), across))
    return made


def table(title, scores, methods, scans):
    """Print (sample, scan, method, score or seconds) figures, of which the first method is one pass."""
    header(f"{title}: mean (worst)", *methods)
    for name, part in (*zip(scans, scores.swapaxes(0, 1), strict=True), ("**all**", np.concatenate(scores))):
        row(name, *(f"{geometric_mean(each):.2f} ({each.max():.2f})" for each in part[..., 0].T))
    row("time", *np.median(scores[..., 1] / scores[..., :1, 1], axis=(0, 1)))


def scored(case, methods):
    runs = (timed(functools.partial(tomodsm.reconstruct, case.data, case.angles, **each)) for each in methods.values())
    return [(case.score(volume), seconds) for seconds, volume in runs]


def slices():
    methods = {"one pass": {}, "`refine=15`": {"refine": 15}, "the same with `scale=1`": {"refine": 15, "scale": 1}}
    scores = [[scored(case, methods) for case in cases(name, 2, 768, 5)] for name in samples.UNSEEN]
    table("slices of 768", np.array(scores), methods, SCANS)


def volumes():
    methods, scans = {"one pass": {}} | IN_3D, ["200 photons", "20 photons"]
    names = list(samples.UNSEEN)[::2]
    scores = [[scored(case, methods) for case in cases(name, 2, 512, 60, scans, across=True)] for name in names]
    table("volumes of 512", np.array(scores), methods, scans)


def cone(seed=2):
    turn = np.radians(np.arange(360))
    beam, shape = tomodsm.ConeBeam(turn, source_origin=1000, origin_detector=1000, pixel_size=2), (64, 384, 384)
    header("a cone of 384", "one pass", *IN_3D)
    for name in ("tissue", "electrode"):
        sample = samples.UNSEEN[name](int(seed))
        truth, clean = (
            samples.volume(sample, 384, 64, 2),
            samples.through_cone(sample, beam, 384, 84, 384, oversample=1),
        )
        for photons in (100, 20):
            case = Case(data := phantoms.noisy(clean, "photons", photons, int(seed)), beam, truth, across=True)
            case.plain = tomodsm.reconstruct(data, beam, shape=shape, **RAMP)
            made = (tomodsm.reconstruct(data, beam, shape=shape, **each) for each in ({}, *IN_3D.values()))
            row(f"{name}, {photons} photons", *map(case.score, made))


def cost():
    """A noisy volume of 256 x 720 x 1024."""
    angles, rng = np.linspace(0, np.pi, 720, endpoint=False), np.random.default_rng(0)
    solid = np.vstack([samples.cylinder(0.4, 0.8), samples.LOPSIDED])
    data = samples.sinograms(solid, angles, 1024, 256, 1) / 1024
    for sinogram in data:
        sinogram += 0.05 * rng.standard_normal(sinogram.shape, np.float32)
    header(f"a probe of {tomodsm.tune(data, angles).width} pixels", "scale", "time over one pass's")
    for name, settings in {"`refine=15`": {"refine": 15}, **IN_3D}.items():
        tomodsm.reconstruct(data[112:144, ::8], angles[::8], **settings)  # Compiles.
        once, better = (
            timed(functools.partial(tomodsm.reconstruct, data, angles, **each))[0] for each in ({}, settings)
        )
        row(name, tomodsm.tune(data, angles, **settings).scale, better / once)


def by_halves(sinogram, angles, beam_of, **settings):
    """Return the error of an image from a quarter of the views, over FBP's with the best Gaussian. It needs no truth.

    The other views make two unsmoothed references. The three have independent noise, so the mean product of the
    image's differences from the references is its squared error.
    """

    def image(eighths, **how):
        kept = np.isin(np.arange(len(angles)) % 8, eighths)
        return tomodsm.reconstruct(sinogram[kept], beam_of(angles[kept]), shape=sinogram.shape[1], **how)

    plain, first, second = (image(eighths, **RAMP) for eighths in ((0, 4), (1, 3, 6), (2, 5, 7)))
    smooth, side = ndimage.gaussian_filter(first + second, 6), len(plain)
    is_inside = ndimage.binary_fill_holes(smooth > 0.2 * np.percentile(smooth, 95))
    is_inside &= np.hypot(*np.indices(plain.shape) - side / 2) < 0.45 * side

    def error(each):
        return np.sqrt(max(((each - first) * (each - second))[is_inside].mean(), 0))

    return error(image((0, 4), **settings)) / min(error(ndimage.gaussian_filter(plain, s)) for s in (0.5, *GAUSSIANS))


def measured():
    import measured as scans

    folder = os.environ["TOMODSM_DATA"]
    counts = tifffile.imread(Path(folder, "neutron_360.tif"))[:-1].astype(np.float32)
    counts = np.where(counts > 0, counts, ndimage.median_filter(counts, (1, 5))).clip(1)
    neutron = preparation.remove_rings(-np.log(counts / counts[:, :30].mean()))
    turn = np.linspace(0, 2 * np.pi, len(neutron), endpoint=False)
    disc, fan = scans.Htc(Path(folder)).full()
    header("a quarter of the views", "one pass", "`refine=15`", "the same with `scale=1`")
    for name, *scan in (
        ("neutrons", neutron, turn, functools.partial(tomodsm.ParallelBeam, center=scans.NEUTRON_CENTER)),
        ("the Helsinki disc", disc, fan.angles, lambda angles: dataclasses.replace(fan, angles=angles)),
    ):
        row(name, *(by_halves(*scan, **each) for each in ({}, {"refine": 15}, {"refine": 15, "scale": 1})))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {each.__name__: each for each in (slices, volumes, cone, cost, measured)}[sys.argv[1]](*sys.argv[2:])
