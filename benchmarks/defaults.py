"""What the command makes, with no flag but the geometry's, of sound scans and of scans with one fault or mistake.

python benchmarks/defaults.py [TRIALS [SEED [KIND ...]]]
"""

import collections
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import rays
import tifffile
from report import header, row
from scipy import ndimage, optimize

from tomodsm import ConeBeam, ParallelBeam, VectorBeam
from tomodsm.pipeline import Reading, Resources, Setup, reconstruct_file
from tomodsm.watcher import Recorder

CIRCLES = "parallel", "fan", "cone"
BEAMS = *CIRCLES, "helix", "plate"
SAMPLES = (
    "grains",
    "wider than the view",
    "centred layers",
    "wires",
    "real gradient",
    "few rows",
    "few views",
    "an offset axis",
)
# The beams that may have each fault, and what an error must name if the scan is refused for it.
FAULTS = {
    "stripes": (BEAMS, None),
    "a moving beam": (("parallel", "cone"), None),
    "hardening": (CIRCLES, None),
    "scatter": (("parallel", "cone"), None),
    "metal": (CIRCLES, None),
    "jitter": (CIRCLES, None),
    "drift": (("parallel", "cone"), None),
    "a tilt beside a given centre": (("parallel", "cone"), None),
    "a wrong centre": (BEAMS, None),
    "the sense": (("fan", "cone", "helix"), None),
    "the sign": (("helix", "plate"), None),
    "a horizontal axis": (("parallel", "cone"), None),
    "the sense and the axis": (("cone",), None),
    "no --cone": (("cone",), None),
    "the span": ((*CIRCLES, "plate"), "--angles"),
    "lost frames": (CIRCLES, "lost"),
    "a saturated flat": (BEAMS, "saturated"),
}
MOVING = "jitter", "drift"
RIGHT, HARMED = 1.25, 1.05  # Errors over the faultless scan's, and over that with --as-given.
# A tube's shares of four energies, and what a light material and a metal absorb of each.
SPECTRUM, LIGHT, METAL = (0.25, 0.35, 0.25, 0.15), (2.6, 1.15, 0.75, 0.55), (4.2, 1.3, 0.5, 0.2)


@dataclass(frozen=True)
class Scan:
    solid: list
    beam: VectorBeam
    shape: tuple  # Of a frame.
    degrees: np.ndarray
    options: dict
    center: float
    photons: float
    peak: float  # The greatest line integral.

    def paths(self, solid=None, shifts=None, tilt=0.0):
        """Return exact (view, row, column) line integrals, on a detector that is moved and turned."""
        source, middle, along, upward = self.beam.triples
        if shifts is not None:
            middle = middle - shifts[:, :1] * upward - shifts[:, 1:] * along
        cos, sin, off = np.cos(np.radians(tilt)), np.sin(np.radians(tilt)), (self.shape[1] - 1) / 2 - self.center
        turned = cos * along + sin * upward, cos * upward - sin * along
        beam = self.beam.with_triples(source, middle + off * (turned[0] - along), *turned)
        return rays.line_integrals(solid or self.solid, beam, *self.shape).swapaxes(0, 1)


def solid_for(rng, sample, radius, height, is_plate):
    radius *= 1.3 if sample == "wider than the view" else rng.uniform(0.6, 0.85)
    tall = rng.uniform(0.12, 0.25) * radius if is_plate else rng.choice([max(0.85 * height, 12), 50 * radius])
    is_round = sample == "centred layers" or (sample == "real gradient" and rng.random() < 0.5)
    sides = np.array([radius, radius * (1 if is_round else rng.uniform(0.6, 0.85)), tall])
    middle = np.append(rng.uniform(-0.08, 0.08, 2) * radius * (not is_round), 0)
    solid = [rays.ball(1, middle, sides)]
    if sample == "centred layers":
        for at, share in enumerate(np.sort(rng.uniform(0.1, 0.95, rng.integers(3, 12)))[::-1]):
            solid.append(rays.ball(0.5 if at % 2 else -0.5, middle, sides * [share, share, 1]))
    if sample == "real gradient":
        solid += [rays.ball(-0.04, middle, sides * [share, share, 1]) for share in np.linspace(0.4, 0.92, 6)]
    if sample == "wires":
        places = [(0, 0), *rng.uniform(-0.4, 0.4, (2, 2)) * radius]
        solid += [rays.ball(rng.uniform(2, 6), (*at, 0), (*[rng.uniform(0.8, 2)] * 2, tall)) for at in places]
    inner = 0.6 * np.minimum(sides, [np.inf, np.inf, 1.6 * height])
    count = rng.choice([0, 8] if is_round else [15, 40, 100]) * min(height / 12 + 0.2, 1)
    return solid + list(rays.grains(rng.integers(10**6), int(count), inner, (0.04 * radius, 0.11 * radius)))


def scan_for(rng, kind, sample, widths=(64, 96, 128), photons=(2.7, 4.4)):
    """`photons` are powers of ten."""
    columns = int(rng.choice(widths))
    rows = int(rng.integers(2, 7) if sample == "few rows" and kind in CIRCLES else rng.choice([24, 32, 48]))
    rows, center = 1 if kind == "fan" else rows, (columns - 1) / 2 + rng.uniform(-3, 3)
    is_offset = sample == "an offset axis" and kind in CIRCLES
    center = rng.uniform(0.1, 0.35) * columns if is_offset else center
    diverges = kind in ("fan", "cone", "helix")
    spans = {"helix": [rng.uniform(2, 3) * 360], "plate": [360], "parallel": [180, 360]}.get(kind, [230, 360])
    span, views = (
        360 if is_offset else rng.choice(spans),
        rng.integers(32 if kind == "helix" else 20, 45) if sample == "few views" else rng.integers(70, 200),
    )
    degrees = np.linspace(0, span, int(views * max(span / 360, 1)), endpoint=False)
    source = columns / 2 / np.tan(np.radians(rng.uniform(6, 18)))
    options = {"source_origin": source, "origin_detector": source, "pixel_size": 2} if diverges else {}
    circle = (ConeBeam if diverges else ParallelBeam)(np.radians(degrees), center=center, **options)
    options |= {"cone": True} if kind in ("cone", "helix") else {}
    height = rows / 2
    if kind == "plate":
        options["laminography"] = rng.choice([-1, 1]) * rng.uniform(15, 50)
        beam = VectorBeam.laminography(circle, np.radians(options["laminography"]), detector=(rows, columns))
    else:
        pitch = rng.choice([-1, 1]) * rng.uniform(0.5, 1.1) * rows if kind == "helix" else 0
        options |= {"pitch": pitch} if pitch else {}
        beam, height = VectorBeam.helix(circle, pitch, detector=(rows, columns)), height + abs(pitch) * span / 720
    options |= {"center": center} if rng.random() < 0.3 else {}
    solid = solid_for(rng, sample, columns - center if is_offset else columns / 2, height, kind == "plate")
    photons, peak = 10 ** rng.uniform(*photons), rng.uniform(0.8, 2.5)
    return Scan(solid, beam, (rows, columns), degrees, options | {"size": columns}, center, photons, peak)


def with_fault(rng, scan, fault):
    """Return the scan as it is stated, its (view, row, column) transmission, and its flats. All are without noise."""
    clean, (rows, columns), count = scan.paths(), scan.shape, len(scan.degrees)
    density, flats, options = scan.peak / clean.max(), np.ones((12, rows, columns)), dict(scan.options)
    through, degrees = np.exp(-density * clean), scan.degrees
    if fault == "stripes":
        through = through * rng.normal(1, rng.uniform(0.01, 0.03), scan.shape)
    if fault == "a moving beam":
        pattern = ndimage.gaussian_filter(rng.standard_normal((rows, columns + 20)), (3, 6))
        slides = np.r_[rng.uniform(-3, 3, 12), 3 * np.sin(np.arange(count) / 9)]
        beam = np.exp([ndimage.shift(0.15 * pattern / pattern.std(), (0, at), order=1)[:, 10:-10] for at in slides])
        flats, through = beam[:12], beam[12:] * through
    if fault in ("hardening", "metal"):
        metal = 12 * density * scan.paths(pins_of(scan)) if fault == "metal" else 0
        parts = zip(SPECTRUM, LIGHT, METAL, strict=True)
        through = sum(share * np.exp(-light * density * clean - dense * metal) for share, light, dense in parts)
    if fault == "scatter":
        through = 0.88 * through + 0.12 * ndimage.gaussian_filter(
            through, (0, columns / 6, columns / 6), mode="nearest"
        )
    if fault in MOVING:
        steps = rng.normal(size=(count, 2)) * [rows > 1, 1]
        shifts = steps if fault == "jitter" else ndimage.gaussian_filter1d(steps, count / 12, axis=0)
        angles = np.radians(degrees)
        shared = np.column_stack([np.ones(count), np.cos(angles), np.sin(angles)])  # Which only move the object.
        shifts -= shared @ np.linalg.lstsq(shared, shifts, rcond=None)[0]
        through = np.exp(-density * scan.paths(shifts=shifts * rng.uniform(0.7, 2) / shifts[:, 1].std()))
    if fault == "a tilt beside a given centre":
        tilt = rng.choice([-1, 1]) * rng.uniform(1.5, 4)
        through = np.exp(-density * scan.paths(tilt=tilt))
        options["center"] = scan.center + rng.uniform(-0.5, 0.5) * rows * np.tan(np.radians(tilt))
    if fault == "a wrong centre":
        options["center"] = scan.center + rng.choice([-1, 1]) * rng.uniform(2, 6)
    if "sense" in fault:
        degrees = -degrees
    if fault == "the sign" or ("sense" in fault and "pitch" in options):
        options |= {name: -options[name] for name in options.keys() & {"pitch", "laminography"}}
    if "axis" in fault:
        through, flats, options["center"] = through.swapaxes(1, 2), flats.swapaxes(1, 2), None
    if fault == "no --cone":
        del options["cone"]
    if fault == "the span":
        span = degrees[1] * count
        degrees = degrees * rng.choice([each for each in (180, 240, 360) if abs(each - span) > 30]) / span
    if fault == "a saturated flat":
        scan = replace(scan, photons=65535 * rng.uniform(1.15, 1.6))
    return replace(scan, degrees=degrees, options=options), through, flats


def pins_of(scan):
    radius = scan.shape[1] / 2
    return [
        rays.ball(1, (0.25 * radius * x, 0.25 * radius * y, 0), (radius / 22, radius / 22, 1e4))
        for x, y in ((1, 0.3), (-0.7, 0.8))
    ]


def made(scan, through, flats, seed, lost=(), **options):
    """Return the volume or else the error, and what was corrected."""
    rng = np.random.default_rng(seed)
    counts, white = (rng.poisson(scan.photons * each).clip(0, 65535).astype("u2") for each in (through, flats))
    with tempfile.TemporaryDirectory() as name:
        folder, reading = Path(name), Reading()
        if len(lost):
            (path := folder / "scan").mkdir()
            for view in np.setdiff1d(np.arange(len(counts)), lost):
                tifffile.imwrite(path / f"tomo_{view:04d}.tif", counts[view])
            tifffile.imwrite(path / "flat.tif", white[0])
            reading = Reading(angles=f"0:{scan.degrees[1] * len(counts):.6g}")
        else:
            with h5py.File(path := folder / "scan.h5", "w") as file:
                file["exchange/data"], file["exchange/data_white"], file["exchange/theta"] = counts, white, scan.degrees
        setup, resources = Setup(**scan.options | options), Resources(workers=1)
        try:
            result = reconstruct_file(
                path, folder / "out.tif", reading=reading, setup=setup, resources=resources, progress=Recorder()
            )
        except ValueError as error:
            return str(error), ()
        return tifffile.imread(result.output).reshape(result.shape), result.calibration or ()


def error_of(volume, scan, has_metal=False, may_move=False):
    """Return that inside the sample and the view, in the middle slices and at the best gain.

    Views that moved do not show where the whole sample is. So if it `may_move`, it is scored where it fits best.
    """
    if may_move:

        def error_at(place):
            return error_of(volume, replace(scan, solid=np.add(scan.solid, np.pad(place, (2, 10)))))

        first = np.vstack([np.zeros(3), 0.7 * np.eye(3)])
        return optimize.minimize(
            error_at, first[0], method="Nelder-Mead", options={"initial_simplex": first, "maxfev": 50}
        ).fun
    count, size = len(volume), scan.shape[1]
    if volume.shape[1:] != (size, size):
        return np.inf
    kept = min(count, max(scan.shape[0] // 2, 1) + (count - max(scan.shape[0] // 2, 1)) % 2)
    found, truth = volume[(count - kept) // 2 :][:kept], rays.volume(scan.solid, (kept, size, size), 2)
    inside = (truth > 0.05) & (np.hypot(*np.indices((size, size)) - (size - 1) / 2) < 0.42 * size)
    if has_metal:
        inside &= ~ndimage.binary_dilation(rays.volume(pins_of(scan), truth.shape, 2) > 0, iterations=3)
    found, truth = found[inside].astype(float), truth[inside]
    return np.linalg.norm(found * (found @ truth) / (found @ found) - truth) / np.linalg.norm(truth)


def sound_trial(number, seed=0):
    """Return the kind of sample, the error over that with --as-given (infinite if it is refused), and what was said."""
    rng, sample = np.random.default_rng([seed, 0, number]), SAMPLES[number % len(SAMPLES)]
    scan = scan_for(rng, kind := BEAMS[number % len(BEAMS)], sample)
    stated = with_fault(rng, scan, "")
    volume, findings = made(*stated, number)
    if isinstance(volume, str):
        return sample, 1.0 if isinstance(made(*stated, number, as_given=True)[0], str) else np.inf, f"{kind}: {volume}"
    ratio = error_of(volume, scan) / error_of(made(*stated, number, as_given=True)[0], scan) if findings else 1.0
    return sample, ratio, f"{kind}: {'; '.join(map(str, findings))}"


def faulty_trial(number, seed=0):
    """Return the fault, the error over the faultless scan's (0 if it is rightly refused), and what was said."""
    rng, fault = np.random.default_rng([seed, 1, number]), list(FAULTS)[number % len(FAULTS)]
    beams, cause = FAULTS[fault]
    scan = scan_for(rng, kind := rng.choice(beams), "grains")
    lost = rng.integers(5, len(scan.degrees) - 15) + np.arange(rng.integers(2, 9)) if fault == "lost frames" else ()
    volume, findings = made(*with_fault(rng, scan, fault), number, lost)
    if isinstance(volume, str):
        return fault, 0.0 if cause and cause in volume else np.inf, f"{kind}: {volume}"
    has_metal = fault == "metal"
    _, through, flats = with_fault(rng, scan, "")
    if has_metal:  # The faultless scan has the pins too.
        through = through * np.exp(-12 * scan.peak / scan.paths().max() * scan.paths(pins_of(scan)))
    ideal = made(scan, through, flats, number, as_given=True, center=scan.center)[0]
    ratio = error_of(volume, scan, has_metal, fault in MOVING) / error_of(ideal, scan, has_metal)
    return fault, ratio, f"{kind}: {'; '.join(map(str, findings))}"


def _trial(job):
    function, number, seed = job
    kind, ratio, said = function(number, seed)
    if ratio > (HARMED if function is sound_trial else RIGHT) or (function is sound_trial and ratio != 1):
        print(f"{number} {kind}, {ratio:.2f}, {said}", file=sys.stderr, flush=True)
    return kind, ratio


def main(trials=210, seed=0, *kinds):
    def results(function, names):
        chosen = [at for at in range(int(trials)) if not kinds or any(each in names[at % len(names)] for each in kinds)]
        by_kind = collections.defaultdict(list)
        with ProcessPoolExecutor() as pool:
            for kind, ratio in pool.map(_trial, [(function, at, int(seed)) for at in chosen]):
                by_kind[kind].append(ratio)
        return {name: np.array(each) for name, each in by_kind.items()} | {
            "**all**": np.concatenate([[], *by_kind.values()])
        }

    header("sound scans", "trials", "refused", "corrected", "worst error over `--as-given`")
    for name, ratios in results(sound_trial, SAMPLES).items():
        worst = f"{ratios[np.isfinite(ratios)].max(initial=1):.2f}"
        row(name, str(len(ratios)), str(np.isinf(ratios).sum()), str(np.sum(ratios != 1)), worst)
    header("fault or mistake", "trials", "right", "rightly refused", "neither")
    for name, ratios in results(faulty_trial, list(FAULTS)).items():
        counts = (ratios > 0) & (ratios <= RIGHT), ratios == 0, ratios > RIGHT
        row(name, str(len(ratios)), *(str(each.sum()) for each in counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
