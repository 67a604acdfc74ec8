"""How often the command doubts a right geometry, and how often it names the flag that mends a wrong one.

python benchmarks/doubts.py [TRIALS [SEED]]
"""

import collections
import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np
import rays
from report import header, row
from scipy.ndimage import gaussian_filter

from tomodsm import ConeBeam, ParallelBeam, VectorBeam
from tomodsm.pipeline import Reading, Setup, load_sinograms
from tomodsm.preparation.center.search import NoCenterError
from tomodsm.watcher import Recorder, watching

MISTAKES = {  # And what the notice must hold.
    "the sign of the pitch": "try --pitch",
    "the sense of a helix": "negate",
    "the sense of a cone": "negate",
    "the sign of the laminography angle": "--laminography",
    "the span of the angles": "check --angles",
    "a horizontal axis": "--axis horizontal",
    "no --cone, with the distances": "add --cone",
    "no --cone, and no distances": "add --cone",
}


def solid_for(rng, radius, height, is_plate):
    """Return a rod, a lump or a plate with grains and pores in it. One in four is wider than the view."""
    radius *= rng.choice([0.6, 0.75, 0.85, 1.3])
    tall = rng.uniform(0.1, 0.25) * radius if is_plate else rng.choice([0.8 * height, 50 * height])
    sides = np.array([radius, radius * rng.uniform(0.7, 1), tall])
    inner = 0.62 * np.minimum(sides, [np.inf, np.inf, 1.6 * height])
    grains = rays.grains(rng.integers(10**6), rng.choice([15, 40, 150]), inner, (0.04 * radius, 0.12 * radius))
    return [rays.ball(rng.uniform(0.3, 1), (*rng.uniform(-0.08, 0.08, 2) * radius, 0), sides), *grains]


def scan_for(rng, mistake):
    """Return (view, row, column) counts, and the degrees and the setup that are right, and those that are wrong."""
    columns = int(rng.choice([64, 96, 128]))
    rows, center = int(columns * rng.choice([0.4, 0.6, 1])), (columns - 1) / 2 + rng.uniform(-3, 3)
    is_helix, is_plate = "pitch" in mistake or "helix" in mistake, "laminography" in mistake
    is_cone = "cone" in mistake or "helix" in mistake or rng.random() < 0.4
    span = rng.uniform(2, 4) * 360 if is_helix else 360 if is_plate else rng.choice([220 if is_cone else 180, 360])
    degrees = np.linspace(0, span, int(rng.integers(60, 140) * max(span / 360, 1)), endpoint=False)
    source = columns / 2 / np.tan(np.radians(rng.uniform(6, 18)))
    distances = {"source_origin": source, "origin_detector": source, "pixel_size": 2} if is_cone else {}
    setup = distances | ({"cone": True} if is_cone else {})
    circle = (ConeBeam if is_cone else ParallelBeam)(np.radians(degrees), center=center, **distances)
    height = rows / 2
    if is_plate:
        setup["laminography"] = rng.choice([-1, 1]) * rng.uniform(15, 55)
        beam = VectorBeam.laminography(circle, np.radians(setup["laminography"]), detector=(rows, columns))
    else:
        pitch = rng.choice([-1, 1]) * rng.uniform(0.4, 1.2) * rows if is_helix else 0
        setup |= {"pitch": pitch} if is_helix else {}
        beam, height = VectorBeam.helix(circle, pitch, detector=(rows, columns)), height + abs(pitch) * span / 720
    paths = rays.line_integrals(solid_for(rng, columns / 2, height, is_plate), beam, rows, columns, 1).swapaxes(0, 1)
    counts = counted(rng, paths * rng.uniform(0.5, 2.5) / paths.max())
    setup |= {"center": center} if rng.random() < 0.5 else {}

    right = counts, degrees, setup
    if "sign" in mistake:
        name = "pitch" if is_helix else "laminography"
        return right, (counts, degrees, setup | {name: -setup[name]})
    if "sense" in mistake:
        return right, (counts, -degrees, setup | ({"pitch": -setup["pitch"]} if is_helix else {}))
    if "span" in mistake:
        return right, (
            counts,
            degrees * rng.choice([each for each in (180, 240, 360) if abs(each - span) > 30]) / span,
            setup,
        )
    if "horizontal" in mistake:
        return right, (counts.swapaxes(1, 2), degrees, setup | {"center": None})
    kept = setup if "with the" in mistake else {"center": setup.get("center")}
    return right, (counts, degrees, kept | {"cone": False})


def counted(rng, paths):
    """Return the transmission, with photon noise and any of beam hardening, stripes, a fading beam and blur."""
    paths = paths - rng.choice([0, 0.04, 0.08]) * paths**2
    photons = 10 ** rng.uniform(2.5, 4.5)
    gains = rng.normal(1, rng.choice([0, 0.01]), paths.shape[1:])
    fading = np.linspace(1, rng.choice([1, 0.9]), len(paths))[:, None, None]
    counts = rng.poisson(photons * fading * gains * np.exp(-paths)) / photons
    return gaussian_filter(counts, np.multiply([0, 1, 1], rng.choice([0, 0.7]))).astype(np.float32)


def doubts(counts, degrees, setup):
    """Return what the command doubts of a geometry, after it has found any centre."""
    with tempfile.TemporaryDirectory() as folder, watching(Recorder()) as recorder, contextlib.suppress(NoCenterError):
        np.save(path := Path(folder, "scan.npy"), -np.log(counts.clip(1e-4)))
        np.savetxt(angles := Path(folder, "angles.txt"), degrees)
        load_sinograms(path, Reading(angles=str(angles), logged=True), Setup(**setup))
    return " ".join(message for _, message in recorder.heard if "than the geometry given" in message)


def trial(number, seed=0):
    """Return the mistake, whether the right geometry was doubted, and whether the wrong one's flag was named."""
    mistake = list(MISTAKES)[number % len(MISTAKES)]
    right, wrong = scan_for(np.random.default_rng([seed, number]), mistake)
    return mistake, bool(doubts(*right)), MISTAKES[mistake] in doubts(*wrong)


def main(trials=240, seed=0):
    results = collections.defaultdict(list)
    for number in range(trials):
        mistake, *found = trial(number, seed)
        results[mistake].append(found)
    header("mistake", "trials", "right, and doubted", "wrong, and its flag named")
    results["**all**"] = [each for found in results.values() for each in found]
    for name, found in results.items():
        row(name, str(len(found)), *(str(count) for count in np.sum(found, axis=0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
