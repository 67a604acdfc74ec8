"""How often the centre is right, unsure or wrong, on random scans with a real detector's faults. About 3 minutes."""

import collections
import logging
import logging.handlers
import multiprocessing

import numpy as np
from report import header, row
from scipy.ndimage import gaussian_filter1d

from tomodsm import FanBeam, ParallelBeam
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, disc
from tomodsm.pipeline import find_center

SCANS = {  # Degrees, and numbers of views.
    "half turn": ([180], [90, 180, 400]),
    "golden angles": ([180], [150]),
    "full turn": ([360], [45, 180, 361]),
    "offset axis": ([360], [180, 360]),
    "few views": ([180], [12, 20, 30, 45, 60]),
    "limited angle": ([90, 120, 150, 170], [120]),
    "fan, full turn": ([360], [60, 360]),
    "fan, short scan": ([215], [215]),
    "fan, limited angle": ([140, 180], [180]),
}
FAULTS = ("hardening", "fading beam", "sloping flat", "curved flat", "stripes", "blur", "zingers", "shutter")


def _object(rng):
    blobs = [
        (rng.uniform(0.3, 1), Ellipse(*rng.uniform(-0.5, 0.5, 2), *rng.uniform(0.03, 0.35, 2), rng.uniform(0, 3)))
        for _ in range(rng.integers(1, 12))
    ]
    tube = [(1, disc(0.02, 0.03, 0.7)), (-0.8, disc(0.02, 0.03, 0.64))]
    specks = [(1, disc(*rng.uniform(-0.6, 0.6, 2), 0.04)) for _ in range(5)]
    kinds = [phantoms.HEAD, blobs, blobs, [*blobs, (0.5, disc(0, 0, 0.9))], tube, specks]
    return kinds[rng.integers(len(kinds))]


def _measured(paths, faults, rng):
    (views, columns), photons = paths.shape, rng.choice([300, 1e4, 1e4, 1e5])
    across = np.linspace(-1, 1, columns)
    paths = paths - ("hardening" in faults) * 0.1 * paths**2 / paths.max()
    paths += ("fading beam" in faults) * np.linspace(0, 0.1, views)[:, None]
    paths += ("sloping flat" in faults) * rng.uniform(-0.05, 0.05) * across
    paths += ("curved flat" in faults) * 0.03 * (across - rng.uniform(-0.5, 0.5)) ** 2
    paths += ("stripes" in faults) * rng.normal(0, 0.01, columns)
    counts = rng.poisson(photons * np.exp(-paths)).astype(float)
    if "blur" in faults:
        counts = gaussian_filter1d(counts, 1)
    if "zingers" in faults:
        counts[rng.random(counts.shape) < 1e-3] = 6 * photons
    if "shutter" in faults:
        counts[rng.choice([0, views // 3]) :][:2] = rng.poisson(1, (2, columns))
    return -np.log(counts.clip(1) / photons)


def scan(kind, truncated, faults, seed):
    """Return a sinogram, and its true geometry."""
    rng = np.random.default_rng(seed)
    columns, span, views = (rng.choice(each) for each in ([64, 128, 160, 256, 512], *SCANS[kind]))
    angles = np.radians(np.arange(views) * span / views + rng.choice([0, -90, rng.uniform(0, 360)]))
    if kind == "golden angles":
        angles = np.arange(views) * np.pi * (np.sqrt(5) - 1) / 2 % np.pi
    center = (columns - 1) / 2 + rng.uniform(-0.08, 0.08) * columns
    size = columns * (rng.uniform(1.1, 1.8) if truncated else rng.uniform(0.5, 0.82))
    if kind == "offset axis":
        overlap = rng.uniform(max(6, 0.02 * columns), 0.3 * columns)
        center, size = rng.choice([overlap, columns - 1 - overlap]), size * 2.4 * (1 - overlap / columns)
    beam = ParallelBeam(angles, center=center)
    if "fan" in kind:
        beam = FanBeam(angles, center=center, source_origin=columns * rng.choice([2, 4]), origin_detector=0)
    paths = phantoms.sinogram(_object(rng), beam, round(size), columns, oversample=2).astype(float)
    return _measured(paths * rng.choice([0.3, 1.2, 2.5]) / paths.max(), faults, rng), beam


def outcome(sinogram, beam):
    """Return the error in columns, and whether the user was told to check or to give the centre."""
    log, notices = logging.getLogger("tomodsm.pipeline"), logging.handlers.BufferingHandler(10)
    log.addHandler(notices)
    try:
        return abs(find_center(sinogram, beam) - beam.center), bool(notices.buffer)
    except ValueError:
        return np.inf, True
    finally:
        log.removeHandler(notices)


def _trial(seed):
    rng = np.random.default_rng([seed, 1])
    kind, truncated = list(SCANS)[seed % len(SCANS)], rng.random() < 0.25
    return kind, truncated, *outcome(*scan(kind, truncated, [each for each in FAULTS if rng.random() < 0.17], seed))


if __name__ == "__main__":
    with multiprocessing.Pool(2) as pool:
        trials = pool.map(_trial, range(5400))
    tally = collections.defaultdict(list)
    for kind, truncated, error, noticed in trials:
        tally["any of these, wider than the detector" if truncated else kind].append((error, noticed))
    header("scan", "trials", "within 0.5, no notice", "notice", "of those, within 0.5", "0.5 to 1, no notice", "worse")
    for kind in [*SCANS, "any of these, wider than the detector"]:
        errors, noticed = np.array(tally[kind]).T
        silent, told = errors[noticed == 0], errors[noticed == 1]
        shares = (
            f"{share:.0%}" for share in ((silent <= 0.5).sum() / len(errors), noticed.mean(), (told <= 0.5).mean())
        )
        row(kind, len(errors), *shares, ((silent > 0.5) & (silent <= 1)).sum(), (silent > 1).sum())
