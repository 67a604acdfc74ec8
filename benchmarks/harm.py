"""Do the defaults ever do harm? harm.py [SEED [TRIALS]]

Random samples meet random scans, from clean to barely visible and from dense to a dozen views, with up to two of the
faults that real data bring. Each figure is our error inside the object over that of FBP with the best Gaussian, picked
with hindsight. "Patch" is the worst error over a few pixels, away from the rim, which shows an invented ring or core.
"""

import sys
import warnings

import numpy as np
from report import geometric_mean, header, row
from scipy import ndimage

import tomodsm
from tomodsm.examples import phantoms
from tomodsm.examples.fbp import fbp
from tomodsm.examples.shapes import Ellipse

HARM = {"one pass": 1.25, "patch": 1.6, "refined": 1.25}  # Beyond these ratios a scan counts as harmed.


def sample(rng):
    a, x, y = rng.uniform(0.3, 0.78), *rng.uniform(-0.1, 0.1, 2)
    b, tilt, kind = (
        a * rng.uniform(0.6, 1),
        rng.uniform(0, 3),
        rng.choice(["even", "grains", "pores", "tube", "halo", "apart"]),
    )

    def spots(count, values, sizes):
        far, turn = 0.75 * b * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
        return [
            (rng.choice(values), Ellipse(x + r * np.cos(t), y + r * np.sin(t), *rng.uniform(*sizes, 2)))
            for r, t in zip(far, turn, strict=True)
        ]

    body = [(1, Ellipse(x, y, a, b, tilt))]
    return {
        "even": body,
        "grains": body + spots(20, (-0.3, 0.5, 1.5), (0.015, 0.07)),
        "pores": body + spots(50, (-0.5,), (0.015, 0.05)),
        "tube": [*body, (-0.85, Ellipse(x, y, 0.85 * a, 0.85 * b, tilt)), *spots(6, (0.5,), (0.03, 0.08))],
        "halo": [(0.2, body[0][1]), *spots(3, (1, 2), (0.06, 0.15))],
        "apart": [
            (rng.uniform(0.4, 1), Ellipse(*rng.uniform(-0.5, 0.5, 2), *rng.uniform(0.08, 0.2, 2))) for _ in range(5)
        ],
    }[kind]


def moved(data, rng):
    """Shifts of a fraction of a pixel, as a stage's play gives."""
    return np.array(
        [
            ndimage.shift(view, shift, order=1, mode="nearest")
            for view, shift in zip(data, rng.normal(0, 0.4, len(data)), strict=True)
        ]
    )


NUISANCES = {
    "flicker": lambda data, rng: data + rng.normal(0, rng.uniform(0.01, 0.2), (len(data), 1)),
    "wrong flat": lambda data, rng: data + rng.uniform(-0.1, 0.3),
    "sloping flat": lambda data, rng: data + np.linspace(0, rng.uniform(0.01, 0.06), data.shape[1]),
    "stripes": lambda data, rng: data + rng.normal(0, rng.uniform(0.002, 0.01), data.shape[1]),
    "zingers": lambda data, rng: data - (rng.random(data.shape) < 0.002) * rng.uniform(0.5, 2),
    "blur": lambda data, rng: ndimage.gaussian_filter1d(data, rng.uniform(0.5, 1.2), axis=1, mode="nearest"),
    "smoothed views": lambda data, rng: ndimage.gaussian_filter1d(data, rng.uniform(0.4, 0.9), axis=0, mode="nearest"),
    "clipped air": lambda data, rng: data.clip(0),
    "play": moved,
}


def trial(rng):
    n = int(rng.choice([64, 96, 128, 192]))
    phantom = sample(rng)
    views = int(np.exp(rng.uniform(np.log(12), np.log(2 * n)))) | 1  # Odd, so that a full turn repeats no direction.
    angles = np.radians(np.arange(views) * rng.choice([180, 360], p=[0.75, 0.25]) / views)
    peak = rng.uniform(0.2, 2)
    ratio = np.exp(rng.uniform(np.log(1.5), np.log(150)))  # Of the peak to its noise.
    clean = phantoms.sinogram(phantom, angles, n)
    scale, photons = peak / clean.max(), max((ratio / peak) ** 2 * np.exp(peak), 8 * np.exp(peak))
    data, truth = (
        -np.log(rng.poisson(photons * np.exp(-scale * clean)).clip(0.5) / photons),
        scale * phantoms.image(phantom, n),
    )
    chosen = rng.choice(list(NUISANCES), rng.choice([0, 0, 1, 1, 2]), replace=False)
    for name in chosen:
        data = NUISANCES[name](data, rng)
    inside = truth > 0.02 * truth.max()
    core = ndimage.binary_erosion(inside, iterations=2)

    def errors(image):
        return np.linalg.norm((image - truth)[inside]), abs(ndimage.gaussian_filter(image - truth, n / 64))[core].max()

    plain = fbp(data, angles, "ram-lak", n)
    best = min(errors(ndimage.gaussian_filter(plain, s)) for s in (0, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8))
    return data, angles, lambda image: np.divide(errors(image), best)


def ratios(seed, trials):
    """Return the (trial, figure) ratios, in the order of `HARM`."""
    rows = []
    for number in range(trials):
        data, angles, judged = trial(np.random.default_rng([seed, number]))
        with warnings.catch_warnings(action="ignore"):
            once, refined = (judged(tomodsm.reconstruct(data, angles, refine=steps)) for steps in (0, 15))
        rows.append([*once, refined[0]])
    return np.array(rows)


def main(seed=0, trials=600):
    header(f"{trials} random scans", "mean", "worst", "counts as harm", "share that is harmed")
    for (name, harm), column in zip(HARM.items(), ratios(seed, trials).T, strict=True):
        row(name, geometric_mean(column), column.max(), f"over {harm}", f"{(column > harm).mean():.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
