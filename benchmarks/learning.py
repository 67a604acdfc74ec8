"""The learnt denoiser beside refinement and BM4D. Needs `pip install bm4d`.

python benchmarks/learning.py [quality | measured PICTURE]

Each figure of `quality` is the error inside the object over that of FBP with the best 3D Gaussian, as in `inside.py`.
"""

import os
import sys
from functools import partial
from pathlib import Path

import inside
import numpy as np
import peers
from report import geometric_mean, header, least_in_bold, row, timed

import tomodsm
from tomodsm import pipeline
from tomodsm.io.output.pictures import save_sheet
from tomodsm.watcher import Recorder

SIZE, SLICES = 128, 24
CASES = [
    ("soft", "low dose"),
    ("soft", "low dose, scintillator"),
    ("mortar", "very low dose"),
    ("mortar", "a tenth of the views"),
    ("pores", "low dose"),
    ("pores", "120 degrees"),
]
OURS = {
    "`learn`": {"learn": True},
    "`refine=15`, volumetric": {"refine": 15, "volumetric": True},
    "both": {"refine": 15, "learn": True},
}
CONE = {"cone": True, "source_origin": 308.7, "origin_detector": 149, "pixel_size": 0.3703, "rings": True}
MEASURED = {
    "cone": (pipeline.Reading(axis="horizontal", angles="0:-360"), pipeline.Setup(**CONE)),
    "tilt_series/HAADF.mrc": (pipeline.Reading(axis="horizontal"), pipeline.Setup(align=True)),
}


def bm4d(case, other):
    """Denoise ASTRA's FBP. BM4D is given the noise's true spectrum, from an `other` scan with its own noise."""
    import bm4d
    from scipy.ndimage import gaussian_filter

    vars(np).setdefault("trapz", np.trapezoid)  # BM4D still calls it by its former name.
    first, second = (np.stack([peers.astra_fbp(each, case.angles) for each in data]) for data in (case.data, other))
    middle = np.s_[:, SIZE // 4 : -SIZE // 4, SIZE // 4 : -SIZE // 4]
    noise = (first - second)[middle] / np.sqrt(2)
    # The smoothed periodogram, by way of the noise's covariance at short lags.
    covariance = np.fft.ifftn(gaussian_filter(np.abs(np.fft.fftn(noise)) ** 2 / noise.size, 2, mode="wrap")).real
    lags, wide = np.ix_(*[np.arange(-8, 9)] * 3), np.zeros(first.shape)
    wide[lags] = covariance[lags]
    return bm4d.bm4d(first, np.fft.fftn(wide).real.clip(0) * first.size)


def quality():
    header("sample", "scan", *OURS, "BM4D")
    scores, seconds = [], []
    for sample, scan in CASES:
        case, other = (inside.case_of(sample, 4, SIZE, SLICES, scan, seed).in_3d for seed in (4, 5))
        jobs = [*(partial(reconstructed, case, each) for each in OURS.values()), partial(bm4d, case, other.data)]
        runs = list(map(timed, jobs))
        scores.append([case.score(volume) for _, volume in runs])
        seconds.append([each for each, _ in runs])
        row(sample, scan, *least_in_bold(scores[-1]))
    row("**mean**", "", *least_in_bold(geometric_mean(np.array(scores))))
    row("seconds", "", *(f"{each:.2g}" for each in np.median(seconds, axis=0)))


def reconstructed(case, settings):
    return tomodsm.reconstruct(case.data, case.angles, progress=Recorder(), **settings)


def measured(picture):
    """Show a slice and an upright cut of each measured scan, and print the errors on held-out views."""
    images = {}
    for name, (reading, setup) in MEASURED.items():
        data, beam = pipeline.load_sinograms(Path(os.environ["TOMODSM_DATA"], name), reading, setup)
        methods = {"one pass": {}, "learn": {"learn": True}, "refine=15": {"refine": 15, "volumetric": True}}
        volumes = {title: tomodsm.reconstruct(data, beam, **settings) for title, settings in methods.items()}
        top = np.quantile(volumes["one pass"], 0.999)
        for cut, place in {"slice": np.s_[len(data) // 2], "upright": np.s_[:, data.shape[2] // 2]}.items():
            images |= {f"{Path(name).stem}, {cut}: {title}": each[place] / top for title, each in volumes.items()}
    save_sheet(Path(picture), images, 3, (-0.1, 1.1))


if __name__ == "__main__":
    name, *arguments = sys.argv[1:] or ["quality"]
    {"quality": quality, "measured": measured}[name](*arguments)
