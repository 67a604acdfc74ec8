"""Fit the constants of `tomodsm/fitted.py`, on the samples of `inside.py` with another seed and other sizes.

python benchmarks/fit.py [NAME ...]
"""

import functools
import sys
from multiprocessing import Pool

import inside
import numpy as np
import samples

import tomodsm
from tomodsm import fitted

ONE_PASS = ("WINDOW_RISE", "STREAK_LENGTH", "GAMMA_SLOPE")
JOBS = [(name, size) for name in samples.SAMPLES for size in (160, 320)]
LEAST_GAIN = 0.003  # A constant moves only for more than this, so that it does not follow chance.


def scores(cases, constants, refine):
    vars(fitted).update(constants)
    middles = (tomodsm.reconstruct(case.data[2], case.angles, refine=refine, workers=1) for case in cases)
    return [case.score(np.broadcast_to(image, case.truth.shape)) for case, image in zip(cases, middles, strict=True)]


def loss(pool, cases, constants, refine):
    """Return the root mean fourth power of the scores, in which a bad case counts for more than a good one."""
    found = pool.map(functools.partial(scores, constants=constants, refine=refine), cases, 1)
    return np.mean(np.power(found, 4)) ** 0.25


def fit(pool, cases, constants, names, refine):
    """Move one constant at a time, by a large factor and then a small one, until none gains."""
    best = loss(pool, cases, constants, refine)
    for factor in (1.6, 1.25):
        moved = True
        while moved:
            moved = False
            for name in names:
                for scale in (factor, 1 / factor):
                    trial = constants | {name: float(f"{constants[name] * scale:.2g}")}
                    if (value := loss(pool, cases, trial, refine)) < best - LEAST_GAIN:
                        best, constants, moved = value, trial, True
                        print(f"{best:.4f} with {name} = {trial[name]}", file=sys.stderr, flush=True)
                        break
    return constants


def main(wanted):
    constants = {name: value for name, value in vars(fitted).items() if name.isupper()}
    names = wanted or list(constants)
    with Pool() as pool:
        cases = pool.starmap(inside.cases, [(name, 1, size, 5) for name, size in JOBS], 1)
        for refine in (0, 15):
            if some := [name for name in names if (name in ONE_PASS) == (not refine)]:
                constants = fit(pool, cases, constants, some, refine)
    print("\n".join(f"{name} = {constants[name]}" for name in names))


if __name__ == "__main__":
    main(sys.argv[1:])
