"""Volumetric refinement, untuned, against other 3D methods at their best. Needs `pip install svmbir`.

Each figure is the error inside the object over that of FBP with the best 3D Gaussian, as in `inside.py`.
"""

import functools
import tempfile

import inside
import numpy as np
import peers
from report import geometric_mean, header, least_in_bold, row, timed
from skimage.restoration import denoise_tv_chambolle

import tomodsm

SIZE, SLICES = 128, 12
SAMPLES = ("pores", "soft")  # One of edges, and one of texture.
SCANS = ("low dose", "a tenth of the views", "120 degrees")
SIRT_STEPS = (10, 15, 22, 33, 50, 75, 110, 160, 240)
# Total variation's weights, from 0.02 to 0.8. scikit-image stops its iterations early, so the error is not smooth in
# the weight, and `swept` would halt at a false minimum. Every weight is tried instead.
TV_WEIGHTS = 0.15 * 1.4 ** np.arange(-6, 6)
PEERS = ("svmbir", "SIRT", "FBP, then 3D total variation")


def swept(case, method):
    """Return the least score of `method(setting)` over the integers, and the seconds that run took."""

    @functools.cache
    def tried(setting):
        seconds, volume = timed(lambda: method(setting))
        return case.score(volume), seconds

    best = 0
    for step in (-1, 1):
        while tried(best + step)[0] < tried(best)[0]:
            best += step
    return tried(best)[0], min(tried(best)[1], tried(best + 1)[1])  # The first run may have compiled.


def sirt(case):
    """Return the score at the best number of steps. Only the slices that are scored are solved."""
    ends, volume, best = max(SLICES // 3, 2), np.zeros_like(case.truth), np.inf
    for slices in zip(
        *(peers.sirt_steps(each, case.angles, SIRT_STEPS) for each in case.data[ends:-ends]), strict=True
    ):
        volume[ends:-ends] = slices
        if case.score(volume) > best:
            break
        best = case.score(volume)
    return best


def ours(case):
    """Return DSM's score and seconds."""
    runs = [timed(lambda: tomodsm.reconstruct(case.data, case.angles, refine=15, volumetric=True)) for _ in range(2)]
    return case.score(runs[1][1]), runs[1][0]


def photons(case):
    """Return each ray's share of the beam, as `phantoms.noisy` counts it."""
    return np.exp(-2 * case.data / case.data.max())


def measure(case, cache):
    """Return the scores of DSM and of each peer, and DSM's time over svmbir's."""
    score, seconds = ours(case)
    best, slow = swept(case, lambda setting: peers.svmbir(case.data, case.angles, photons(case), float(setting), cache))
    denoised = min(case.score(denoise_tv_chambolle(case.plain, weight)) for weight in TV_WEIGHTS)
    return score, best, sirt(case), denoised, seconds / slow


def line(names, figures):
    *scores, time = figures
    row(*names, *least_in_bold(scores), time)


def cases(sample):
    return {scan: inside.case_of(sample, 2, SIZE, SLICES, scan, 2).in_3d for scan in SCANS}


def main():
    results = []
    header("sample", "scan", "DSM", *PEERS, "DSM's time over svmbir's")
    with tempfile.TemporaryDirectory() as cache:
        for sample in SAMPLES:
            by_scan = cases(sample)
            for scan in SCANS:
                results.append(measure(by_scan[scan], cache))
                line((sample, scan), results[-1])
    line(("**mean**", ""), geometric_mean(np.array(results)))


if __name__ == "__main__":
    main()
