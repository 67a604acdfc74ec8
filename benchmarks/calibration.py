"""What calibration undoes, and whether it leaves sound scans alone.

python benchmarks/calibration.py faults [SEED] | sound [TRIALS [SEED]] | metal | pictures docs/images
`metal` needs `pip install mbirjax`.
"""

import sys
from pathlib import Path

import numpy as np
import rays
from instrument import BEAMS, FAULTS, Scan
from report import geometric_mean, header, row

import tomodsm
from tomodsm import ConeBeam, ParallelBeam, VectorBeam, preparation
from tomodsm.io.output.pictures import save_sheet
from tomodsm.watcher import Recorder, watching

ALL = tuple(fault for fault in FAULTS if fault != "wide rings")


def refined(frames, beam):
    return tomodsm.reconstruct(frames.swapaxes(0, 1), beam, refine=15, volumetric=True, progress=Recorder())


def calibrated(counts, flats, beam):
    """Return the line integrals, the findings, and whether a notice said that any is unsure."""
    with watching(Recorder()) as recorder:
        frames, findings = preparation.calibrate(preparation.line_integrals(counts, flats), beam, flats=flats)
    return frames, findings, any("unsure" in message for _, message in recorder.heard)


def ideal_errors(scan):
    """Return those of the faultless scan, without metal and with it."""
    return [scan.error(refined(preparation.line_integrals(*scan.counts((), has)), scan.beam)) for has in (False, True)]


def faults(seed=1):
    """The error over that of the faultless scan: as measured, and calibrated."""
    header("beam, sample", *FAULTS, "all but wide rings")
    table = []
    for at, (kind, sample) in enumerate((kind, sample) for kind in BEAMS for sample in ("bracket", "core")):
        scan = Scan(kind, sample, 100 * int(seed) + at)
        ideal, cells = ideal_errors(scan), []
        for some in [*([fault] for fault in FAULTS), ALL]:
            counts, flats = scan.counts(some)
            both = preparation.line_integrals(counts, flats), calibrated(counts, flats, scan.beam)[0]
            cells.append([scan.error(refined(each, scan.beam)) / ideal["metal" in some] for each in both])
        table.append(cells)
        row(f"{kind}, {sample}", *(f"{before:.2f} to {after:.2f}" for before, after in cells))
    row("**mean**", *(f"{before:.2f} to {after:.2f}" for before, after in geometric_mean(table)))


def sound_solid(rng, radius, height):
    """Return its kind, and a sample with something that looks like a fault."""
    kind, tall = rng.choice(["gradient", "dense grains", "tube", "layers", "lump"]), 60 * radius
    sides = radius * rng.uniform(0.6, 0.85) * np.array([1, rng.choice([1, 0.9, 0.6]), 60])
    middle = (*rng.choice([0, 0.06]) * radius * rng.uniform(-1, 1, 2), 0)
    inner = [0.55 * sides[0], 0.55 * sides[1], height]
    grains = rays.grains(rng.integers(10**6), rng.choice([0, 20, 80]), inner, (0.03 * radius, 0.08 * radius))
    whole = rays.ball(1, middle, sides)
    if kind == "gradient":
        step = rng.choice([-1, 1]) * rng.uniform(0.01, 0.04)
        return kind, [whole, *(rays.ball(step, middle, sides * k) for k in np.linspace(0.25, 0.93, 9)), *grains]
    if kind == "dense grains":
        places = rng.uniform(-1, 1, (rng.choice([3, 30]), 3)) * inner
        return kind, [whole, *(rays.ball(rng.uniform(2, 9), at, rng.uniform(0.03, 0.07) * radius) for at in places)]
    if kind == "tube":
        wall = rays.ball(rng.uniform(0.5, 3), (0, 0, 0), (0.85 * radius, 0.85 * radius, tall))
        return kind, [
            wall,
            rays.ball(-wall[0] + rng.choice([0, 0.5]), (0, 0, 0), (0.78 * radius, 0.78 * radius, tall)),
            *grains,
        ]
    if kind == "layers":
        contrast, radii = rng.choice([0.05, 0.3]), np.arange(0.7, 0.1, -rng.uniform(0.05, 0.15)) * radius
        layers = (rays.ball(contrast * (-1) ** k, (0, 0, 0), (r, r, tall)) for k, r in enumerate(radii))
        return kind, [rays.ball(1, (0, 0, 0), (0.8 * radius, 0.8 * radius, tall)), *layers]
    return kind, [rays.ball(1, middle, (*sides[:2], rng.uniform(0.7, 1.5) * height)), *grains[:10]]


def sound_trial(number, seed=0):
    """Return the sample's kind, the error over that without calibration, the findings, and whether one is unsure."""
    rng = np.random.default_rng([seed, number])
    columns, rows, is_cone = int(rng.choice([96, 128, 160])), int(rng.choice([12, 24, 40])), rng.random() < 0.5
    span = rng.choice([360, 360, 215] if is_cone else [180, 180, 360, 130])
    angles = np.radians(np.linspace(0, span, rng.choice([60, 150, 240]), endpoint=False))
    source = columns * rng.uniform(2, 5)
    beam = (
        ConeBeam(angles, source_origin=source, origin_detector=source, pixel_size=2)
        if is_cone
        else ParallelBeam(angles)
    )
    kind, solid = sound_solid(rng, columns / 2, rows / 2)
    paths = rays.line_integrals(solid, VectorBeam.helix(beam, 0), rows, columns).swapaxes(0, 1)
    scale, photons = rng.uniform(0.7, 2.5) / np.quantile(paths, 0.999), 10 ** rng.uniform(2.7, 4.7)
    counts, flats = rng.poisson(photons * np.exp(-scale * paths)), rng.poisson(photons, (20, rows, columns))
    frames, findings, is_unsure = calibrated(counts, flats, beam)
    if not findings:
        return kind, 1.0, findings, is_unsure
    truth = scale * rays.volume(solid, (rows, columns, columns))[3:-3]

    def error(given):
        volume = refined(given, beam)[3:-3]
        return np.linalg.norm(volume * np.vdot(volume, truth) / np.vdot(volume, volume) - truth)

    return kind, error(frames) / error(preparation.line_integrals(counts, flats)), findings, is_unsure


def sound(trials=100, seed=0):
    header(
        "sample",
        "trials",
        "left as it was",
        "corrected, with a notice",
        "corrected without one",
        "of those, over 5% worse",
    )
    results = [sound_trial(number, int(seed)) for number in range(int(trials))]
    for number, (kind, ratio, findings, _) in enumerate(results):
        if findings:
            print(number, kind, f"{ratio:.2f}", *findings, file=sys.stderr)
    for name in [*sorted({each[0] for each in results}), "**all**"]:
        some = [each[1:] for each in results if name in (each[0], "**all**")]
        silent = [ratio for ratio, findings, is_unsure in some if findings and not is_unsure]
        unsure = sum(is_unsure for _, _, is_unsure in some)
        row(
            name,
            *map(
                str,
                (len(some), len(some) - unsure - len(silent), unsure, len(silent), sum(each > 1.05 for each in silent)),
            ),
        )


def pictures(folder):
    """Draw those of docs/calibration.md."""
    scan = Scan("parallel", columns=256, rows=12, photons=2e5, seed=1)
    scan.scatter = 0.25
    for fault in ("hardening", "metal", "scatter", "rings", "drift"):
        counts, flats = scan.counts([fault])
        both = preparation.line_integrals(counts, flats), calibrated(counts, flats, scan.beam)[0]
        images = [tomodsm.reconstruct(each[:, 6], scan.beam, width=1, alpha=8) for each in both]
        shown = (image / np.median(image[80:176, 80:176]) for image in images)
        titles = "as measured", "corrected"
        save_sheet(Path(folder, f"calibration-{fault}.png"), dict(zip(titles, shown, strict=True)), 2, (0.7, 1.3), 3)


def without_metal_by_mbirjax(frames, scan):
    """Yield its corrected line integrals for several settings, each after three rounds from its own FDK."""
    import mbirjax

    source = scan.distances["source_origin"]
    model = mbirjax.ConeBeamModel(
        frames.shape, scan.beam.angles, source_detector_dist=2 * source, source_iso_dist=source
    )
    model.set_params(delta_det_channel=2, delta_det_row=2, verbose=0)
    model.set_params(recon_shape=(scan.columns, scan.columns, scan.rows + 6), delta_voxel=1.0)
    for order, beta in ((2, 2e-3), (3, 2e-3), (3, 2e-4)):
        corrected = frames
        for _ in range(3):
            volume = model.fdk_recon(corrected)
            corrected = mbirjax.preprocess.correct_sino_plastic_metal(model, frames, volume, order=order, beta=beta)
            yield np.asarray(corrected)


def metal():
    """The error over that of the faultless scan. mbirjax has its best setting for each case."""
    header("a cone with metal", "as measured", "ours", "mbirjax")
    for sample in ("bracket", "core"):
        scan = Scan("cone", sample, 5)
        counts, flats = scan.counts(["metal"])
        frames = preparation.line_integrals(counts, flats)
        tried = frames, calibrated(counts, flats, scan.beam)[0], *without_metal_by_mbirjax(frames, scan)
        errors = np.array([scan.error(refined(each, scan.beam)) for each in tried]) / ideal_errors(scan)[1]
        row(sample, *errors[:2], errors[2:].min())


if __name__ == "__main__":
    {each.__name__: each for each in (faults, sound, pictures, metal)}[sys.argv[1]](*sys.argv[2:])
