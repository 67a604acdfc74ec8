"""Volumetric refinement, untuned, against other 3D methods at their best. Needs `pip install svmbir mbirjax`.

Each figure is the error inside the object over that of FBP with the best Gaussian, as in `inside.py`.
"""

import functools
import tempfile

import inside
import numpy as np
import peers
from report import geometric_mean, header, row, timed
from skimage.restoration import denoise_tv_chambolle

import tomodsm

SIZE, SLICES = 128, 12
SAMPLES = ("pores", "soft", "mortar")
SCANS = ("low dose", "a tenth of the views", "120 degrees")
SIRT_STEPS = (10, 15, 22, 33, 50, 75, 110, 160, 240)
PEERS = ("svmbir", "mbirjax", "SIRT", "FBP, then 3D total variation")


def swept(case, method):
    """Return the least score of `method(setting)` over the whole numbers, and the seconds that run took."""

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
    ends = max(SLICES // 3, 2)
    volumes = np.zeros((len(SIRT_STEPS), *case.truth.shape), np.float32)
    for index in range(ends, SLICES - ends):
        volumes[:, index] = list(peers.sirt_steps(case.data[index], case.angles, SIRT_STEPS))
    return min(case.score(volume) for volume in volumes)


def measure(case, cache):
    """Return the scores of DSM and of each peer, and the seconds of DSM, svmbir and mbirjax."""
    weights = np.exp(-2 * case.data / case.data.max())  # Photons, as `phantoms.noisy` counts them.
    plain = np.stack([peers.astra_fbp(sinogram, case.angles) for sinogram in case.data])

    def ours():
        return tomodsm.reconstruct(case.data, case.angles, refine=15, volumetric=True)

    ours()  # So that no compilation is timed.
    seconds, volume = timed(ours)
    runs = [
        (case.score(volume), seconds),
        swept(case, lambda setting: peers.svmbir(case.data, case.angles, weights, float(setting), cache)),
        swept(case, lambda setting: peers.mbirjax(case.data, case.angles, weights, float(setting))),
    ]
    denoised = swept(case, lambda setting: denoise_tv_chambolle(plain, 0.15 * 1.4**setting))[0]
    return [*(score for score, _ in runs), sirt(case), denoised], [seconds for _, seconds in runs]


def line(names, scores, seconds):
    cells = [f"**{score:.2f}**" if score == min(scores) else f"{score:.2f}" for score in scores]
    row(*names, *cells, *(f"{seconds[0] / other:.3f}" for other in seconds[1:]))


def main():
    results = []
    header("sample", "scan", "DSM", *PEERS, "DSM's time over svmbir's", "over mbirjax's")
    with tempfile.TemporaryDirectory() as cache:
        for sample in SAMPLES:
            cases = dict(zip(inside.SCANS, inside.cases(sample, 2, SIZE, SLICES), strict=True))
            for scan in SCANS:
                results.append(measure(cases[scan], cache))
                line((sample, scan), *results[-1])
    line(("**mean**", ""), *(geometric_mean(np.array(part)) for part in zip(*results, strict=True)))


if __name__ == "__main__":
    main()
