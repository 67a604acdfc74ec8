"""Error inside the object, over that of FBP with the best Gaussian. Zeroing the air earns nothing here.

python benchmarks/inside.py [unseen]

A method that sees neighbouring slices is compared with an FBP whose Gaussian reaches across slices too. With `unseen`,
the samples are kinds that no constant was fitted on.
"""

import functools
import sys
from dataclasses import dataclass
from multiprocessing import Pool

import numpy as np
import peers
import samples
from report import geometric_mean, header, row, smoothings
from scipy.ndimage import gaussian_filter

import tomodsm
from tomodsm.examples import phantoms

SCANS = {  # Which of the views, photons a ray, and the scintillator's blur in pixels.
    "full dose": (slice(None), 50_000, 0),
    "low dose": (slice(None), 1000, 0),
    "very low dose": (slice(None), 100, 0),
    "low dose, scintillator": (slice(None), 200, 0.8),
    "a tenth of the views": (slice(None, None, 10), 10_000, 0),
    "a sixth, scintillator": (slice(None, None, 6), 1000, 0.8),
    "120 degrees": (slice(0, 240), 3000, 0),
}
HALF_TURN = np.linspace(0, np.pi, 360, endpoint=False)
METHODS = {
    "one pass": {},
    "`refine=15`": {"refine": 15},
    "volumetric": {"volumetric": True},
    "volumetric, `refine=15`": {"volumetric": True, "refine": 15},
}


@dataclass
class Case:
    data: np.ndarray  # (slice, view, column)
    angles: np.ndarray
    truth: np.ndarray  # (slice, row, column), with the detector's blur.
    across: bool = False  # Whether FBP may smooth across slices.

    @functools.cached_property
    def plain(self):
        return np.stack([peers.astra_fbp(sinogram, self.angles) for sinogram in self.data])

    @functools.cached_property
    def fbp(self):
        """The error of ASTRA's FBP with the best Gaussian, and with a limited angle its best gain and offset."""
        right, errors = self.scored(self.truth), []
        for smoothed in smoothings(self.plain, self.across):
            values = self.scored(smoothed)
            if np.ptp(self.angles) < 0.9 * np.pi:
                values = np.polyval(np.polyfit(values, right, 1), values)
            errors.append(phantoms.error(values, right))
        return min(errors)

    @functools.cached_property
    def in_3d(self):
        """The same case, for methods that see neighbouring slices."""
        case = Case(self.data, self.angles, self.truth, across=True)
        case.plain = self.plain
        return case

    def scored(self, volume):
        size = volume.shape[-1]
        inside = np.hypot(*np.mgrid[:size, :size] - (size - 1) / 2) < (samples.RADIUS - 0.04) * size / 2
        ends = max(len(volume) // 3, 2)  # They lack neighbours, and the right blur.
        return volume[ends:-ends, inside].ravel()

    def score(self, volume):
        return phantoms.error(self.scored(volume), self.scored(self.truth)) / self.fbp


def cases(name, seed, size, slices):
    """Return one sample in each of the scans."""
    return [case_of(name, seed, size, slices, scan, seed) for scan in SCANS]


def case_of(name, seed, size, slices, scan, noise_seed):
    (sharp, clean), (views, photons, blur) = _drawn(name, seed, size, slices), SCANS[scan]
    data = gaussian_filter(phantoms.noisy(clean[:, views], "photons", photons, noise_seed), (blur, 0, blur))
    return Case(data, HALF_TURN[views], gaussian_filter(sharp, blur))


@functools.lru_cache(maxsize=1)
def _drawn(name, seed, size, slices):
    sample = (samples.SAMPLES | samples.UNSEEN)[name](seed)
    return samples.volume(sample, size, slices), samples.sinograms(sample, HALF_TURN, size, slices)


def scores(name):
    """Return (scan, method) scores, for a seed and a size that the constants were not fitted on."""

    def score(case, options):
        volume = tomodsm.reconstruct(case.data, case.angles, workers=1, **options)
        return (case.in_3d if options.get("volumetric") else case).score(volume)

    return [[score(case, each) for each in METHODS.values()] for case in cases(name, seed=2, size=192, slices=15)]


def main(kinds):
    with Pool() as pool:
        table = np.array(pool.map(scores, kinds, 1))  # (sample, scan, method)
    for title, names, parts in (("scan", SCANS, table.swapaxes(0, 1)), ("sample", kinds, table)):
        header(f"{title}: mean (worst)", *METHODS)
        for name, part in zip(names, parts, strict=True):
            row(name, *_cells(part))
    row("**all**", *_cells(table.reshape(-1, len(METHODS))))


def _cells(scores):
    return [f"{geometric_mean(each):.2f} ({each.max():.2f})" for each in scores.T]


if __name__ == "__main__":
    main(samples.UNSEEN if "unseen" in sys.argv else samples.SAMPLES)
