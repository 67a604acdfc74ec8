"""Fit the constants of `tomodsm/fitted.py`, on the samples of `inside.py` with another seed and other sizes.

Refinement is also fitted on the large and very noisy scans of `large.py`.

python benchmarks/fit.py [NAME ...]    (run it again from what it prints, until that stays the same)
"""

import functools
import itertools
import sys
from multiprocessing import Pool

import inside
import large
import numpy as np
import samples
from scipy.optimize import minimize

import tomodsm
from tomodsm import fitted

ONE_PASS = ("WINDOW_RISE", "STREAK_LENGTH", "GAMMA_SLOPE")
VOLUMETRIC = ("ACROSS_SHARE",)
LARGE = 640  # Pixels.
SPREAD = 1.6  # Constants are tried within this factor of their present values.
LEAST_GAIN = 0.003  # The constants move only for more than this, so that they do not follow chance.
WORST = 1.03  # A score above this counts against the fit, beyond its share of the mean.


def scores(cases, constants, options):
    vars(fitted).update(constants)
    if options.get("volumetric"):
        return [case.score(tomodsm.reconstruct(case.data, case.angles, workers=1, **options)) for case in cases]
    middles = (tomodsm.reconstruct(case.data[2], case.angles, workers=1, **options) for case in cases)
    return [case.score(np.broadcast_to(image, case.truth.shape)) for case, image in zip(cases, middles, strict=True)]


def loss(scores):
    return np.log(scores).mean() + 0.3 * np.sqrt(np.sum(np.maximum(scores - WORST, 0) ** 2))


def terms(point):
    """Return the terms of a quadratic."""
    extended = np.append(1, point)
    return np.outer(extended, extended)[np.triu_indices(len(extended))]


def fit(pool, cases, constants, names, options):
    """Fit a quadratic to each case's score over scattered trials, and go to the least loss on those surfaces."""

    def at(point):
        return constants | {
            name: float(f"{constants[name] * SPREAD**x:.2g}") for name, x in zip(names, point, strict=True)
        }

    def measured(point):
        return np.concatenate(pool.map(functools.partial(scores, constants=at(point), options=options), cases, 1))

    start = np.zeros(len(names))
    trials = np.random.default_rng(0).uniform(-1, 1, (3 * len(terms(start)) // 2, len(names)))
    surfaces = np.linalg.lstsq(
        [terms(each) for each in trials], np.log([measured(each) for each in trials]), rcond=None
    )[0]
    best = minimize(lambda point: loss(np.exp(terms(point) @ surfaces)), start, bounds=[(-1, 1)] * len(names)).x
    before, after = loss(measured(start)), loss(measured(best))
    print(f"the loss goes from {before:.4f} to {after:.4f}", file=sys.stderr)
    return at(best) if after < before - LEAST_GAIN else constants


def main(wanted):
    constants = {name: value for name, value in vars(fitted).items() if name.isupper()}
    names = wanted or list(constants)
    stages = [  # The constants, how to reconstruct, and the samples' sizes and slices.
        (ONE_PASS, {}, (256, 128), 5),
        (constants.keys() - {*ONE_PASS, *VOLUMETRIC}, {"refine": 15}, (224, 144), 5),
        (VOLUMETRIC, {"refine": 15, "volumetric": True}, (128,), 10),
    ]
    with Pool() as pool:
        for among, options, sizes, slices in stages:
            if some := [name for name in names if name in among]:
                jobs = [(sample, 1, size, slices) for size in sizes for sample in samples.SAMPLES]
                cases = pool.starmap(inside.cases, jobs, 1)
                if options == {"refine": 15}:
                    cases += pool.starmap(large.cases, [(sample, 1, LARGE, slices) for sample in samples.SAMPLES], 1)
                for case in itertools.chain(*cases):
                    _ = case.fbp  # Once, before each trial sends the cases to the pool.
                constants = fit(pool, cases, constants, some, options)
    print("\n".join(f"{name} = {constants[name]}" for name in names))


if __name__ == "__main__":
    main(sys.argv[1:])
