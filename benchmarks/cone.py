"""Cone beam: error away from the middle plane, and beside RTK and mbirjax. Needs `pip install itk-rtk mbirjax`.

python benchmarks/cone.py planes | speed | quality | mbirjax [SIZE VIEWS ROWS] | measured [PICTURE]
"""

import os
import sys
from pathlib import Path

import numpy as np
import samples
from report import geometric_mean, header, row, smoothings, timed
from scipy.ndimage import binary_erosion, gaussian_filter, map_coordinates

import tomodsm
from tomodsm import pipeline
from tomodsm.examples import phantoms
from tomodsm.io.output.pictures import save_sheet

SCANS = {"full dose": (1, 50_000), "low dose": (1, 500), "a sixth of the views": (6, 10_000)}  # Every, and photons.
MEASURED = {
    "reading": pipeline.Reading(axis="horizontal", angles="0:-360"),
    "setup": pipeline.Setup(cone=True, source_origin=308.7, origin_detector=149, pixel_size=0.3703, rings=True),
}


def cone(degrees, source):
    return tomodsm.ConeBeam(np.radians(degrees), source_origin=source, origin_detector=source, pixel_size=2)


def rtk(data, beam, shape, hann=0.0):
    """Return RTK's FDK, on our grid."""
    import itk
    from itk import RTK

    kind, whole = itk.Image[itk.F, 3], beam.source_origin + beam.origin_detector
    geometry, (rows, _, columns) = RTK.ThreeDCircularProjectionGeometry.New(), data.shape
    for angle in np.degrees(beam.angles):
        geometry.AddProjection(beam.source_origin, whole, float(angle))
    frames = itk.image_from_array(np.ascontiguousarray(data.swapaxes(0, 1), np.float32))
    middle = [(n - 1) / 2 if at is None else at for at, n in ((beam.center, columns), (beam.center_row, rows))]
    frames.SetSpacing([beam.pixel_size, beam.pixel_size, 1])
    frames.SetOrigin([-middle[0] * beam.pixel_size, -middle[1] * beam.pixel_size, 0])
    voxel, sides = beam.pixel_size * beam.source_origin / whole, [shape[2], shape[0], shape[1]]
    empty = RTK.ConstantImageSource[kind].New(
        Size=sides, Spacing=[voxel] * 3, Origin=[-(n - 1) / 2 * voxel for n in sides], Constant=0.0
    )
    fdk = RTK.FDKConeBeamReconstructionFilter[kind].New(Geometry=geometry)
    fdk.SetInput(0, empty.GetOutput())
    fdk.SetInput(1, frames)
    fdk.GetRampFilter().SetHannCutFrequency(hann)
    fdk.Update()
    return itk.array_from_image(fdk.GetOutput()).swapaxes(0, 1)


def mbirjax(data, beam, shape, weights, sharpness):
    os.environ.setdefault("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    import mbirjax

    views, whole = np.ascontiguousarray(data.swapaxes(0, 1)), beam.source_origin + beam.origin_detector
    model = mbirjax.ConeBeamModel(
        views.shape, beam.angles.astype(np.float32), source_detector_dist=whole, source_iso_dist=beam.source_origin
    )
    model.set_params(delta_det_channel=beam.pixel_size, delta_det_row=beam.pixel_size, verbose=0)
    # It too must solve for all the slices that the rays cross.
    slices = 2 * round(len(data) / 2 * (1 + shape[1] / 2 / beam.source_origin))
    model.set_params(recon_shape=(*shape[1:], slices), delta_voxel=1.0)
    model.set_params(sharpness=sharpness, positivity_flag=True)
    result = np.asarray(model.recon(views, weights=np.ascontiguousarray(weights.swapaxes(0, 1)))[0])
    return result.transpose(2, 0, 1)[(slices - shape[0]) // 2 :][: shape[0]]


def planes():
    """A ball of density 1 fills the field. The grey level is taken round the axis, at 0.7 of its radius up."""
    ball, size = np.array([samples.part(1, (0, 0, 0), 0.85)]), 96
    truth, height = samples.volume(ball, size, size), 0.7 * 0.85 * size / 2
    inside, level = binary_erosion(truth == 1, iterations=2), (round((size - 1) / 2 + height), *[slice(40, 56)] * 2)
    header("that point's angle above the source", "full turn", "short scan", "full turn, `refine=15`")
    for degrees in (2, 5, 10, 15):
        source, cells = height / np.tan(np.radians(degrees)), []
        half_fan = np.degrees(np.arctan(60 / source))
        for span, refine in ((360, 0), (185 + 2 * half_fan, 0), (360, 15)):
            beam = cone(np.arange(0, span, 1.5), source)
            data = samples.through_cone(ball, beam, size, 120, 120)
            volume = tomodsm.reconstruct(data, beam, shape=(size,) * 3, refine=refine)
            cells.append(f"{volume[level].mean() - 1:+.1%} ({phantoms.error(volume[inside], truth[inside]):.3f})")
        row(f"{degrees} degrees", *cells)


def speed():
    beam, shape = cone(np.arange(360), 600), (256,) * 3
    data = phantoms.noisy(samples.through_cone(samples.LOPSIDED, beam, 256, 256, 256, oversample=1), "photons", 10_000)
    truth = samples.volume(samples.LOPSIDED, 256, 256, oversample=2)
    rtk(data[:8, :4], cone(np.arange(4), 600), (8, 8, 8))  # Each loads its libraries.
    tomodsm.project(tomodsm.reconstruct(data[:8], beam, refine=1), beam)
    jobs = {
        "RTK's FDK, with a Hann window": lambda: rtk(data, beam, shape, 1.0),
        "one pass": lambda: tomodsm.reconstruct(data, beam),
    }
    turns = [{name: timed(job) for name, job in jobs.items()} for _ in range(5)]
    runs = {name: [turn[name] for turn in turns] for name in jobs}
    runs["`refine=15`"] = [timed(lambda: tomodsm.reconstruct(data, beam, refine=15))]
    seconds = {name: np.median([time for time, _ in found]) for name, found in runs.items()}
    header("256 cubed from 360 views", "seconds", "over RTK's", "error inside")
    for name, time in seconds.items():
        error = phantoms.error(runs[name][0][1][truth > 0], truth[truth > 0])
        row(name, f"{time:.1f}", f"{time / next(iter(seconds.values())):.3f}", f"{error:.3f}")


def cases(name, size, views, rows):
    """Yield each scan of a sample that is taller than the detector, and what scores a volume against smoothed FDK.

    That is smoothed `across` slices too, unless the volume's method never mixes them.
    """
    sample, shape = samples.tall(samples.SAMPLES[name](2)), (2 * (rows // 3), size, size)
    turn, truth = np.arange(views) * 360 / views, samples.volume(sample, size, shape[0])
    clean = samples.through_cone(sample, cone(turn, 2.5 * size), size, rows, size)
    inside = np.hypot(*np.mgrid[:size, :size] - (size - 1) / 2) < (samples.RADIUS - 0.04) * size / 2

    def error(volume):
        return phantoms.error(volume[:, inside], truth[:, inside])

    for scan, (every, photons) in SCANS.items():
        beam, data = cone(turn[::every], 2.5 * size), phantoms.noisy(clean[:, ::every], "photons", photons)
        plain = rtk(data, beam, shape)
        best = {across: min(map(error, smoothings(plain, across))) for across in (False, True)}
        yield scan, data, beam, shape, lambda volume, across=True, best=best: error(volume) / best[across]


def quality():
    methods = {"one pass": {}, "`volumetric=True`": {"volumetric": True}, "`refine=15`": {"refine": 15}}
    scores = np.array(
        [
            [
                [score(tomodsm.reconstruct(data, beam, shape=shape, **each), bool(each)) for each in methods.values()]
                for _, data, beam, shape, score in cases(name, 96, 180, 96)
            ]
            for name in samples.SAMPLES
        ]
    )  # (sample, scan, method)
    header("scan: mean (worst)", *methods)
    for name, part in (*zip(SCANS, scores.swapaxes(0, 1), strict=True), ("**all**", scores.reshape(-1, len(methods)))):
        row(name, *(f"{geometric_mean(each):.2f} ({each.max():.2f})" for each in part.T))


def against_mbirjax(size=96, views=120, rows=18):
    """It takes minutes a run on a CPU, so the scan must be small. About 25 minutes."""
    header("sample", "scan", "DSM, `refine=15`", "mbirjax at its best sharpness", "DSM's time over mbirjax's")
    found = []
    for name in ("pores", "soft"):
        for scan, data, beam, shape, score in cases(name, *map(int, (size, views, rows))):
            ours = min(timed(lambda: score(tomodsm.reconstruct(data, beam, shape=shape, refine=15))) for _ in range(2))  # noqa: B023
            weights, tried = np.exp(-2 * data / data.max()), {}  # Each ray's share of the beam, as in `noisy`.
            # Go on, from -1, for as long as the best lies at an end of those that were tried.
            while len(tried) < 2 or (best := min(tried, key=lambda each: tried[each][1])) in (min(tried), max(tried)):
                sharpness = len(tried) - 1 if len(tried) < 2 else best + (1 if best == max(tried) else -1)
                tried[sharpness] = timed(lambda: score(mbirjax(data, beam, shape, weights, float(sharpness))))  # noqa: B023
            found.append((ours[1], tried[best][1], ours[0] / min(tried.values())[0]))
            row(name, scan, ours[1], f"{tried[best][1]:.2f} ({best})", found[-1][2])
    row("**mean**", "", *geometric_mean(found))


def wall(image):
    """Return the width of the tube's outer edge in pixels, and the noise in air over the wall's height."""
    turns, radii = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None], np.arange(80, 150, 0.25)
    middle, guide = (len(image) - 1) / 2, gaussian_filter(image, 3)
    places = middle + radii * [np.sin(turns), np.cos(turns)]
    profiles, peaks = map_coordinates(image, places, order=3), map_coordinates(guide, places, order=1).argmax(axis=1)
    waves = np.column_stack([wave(k * turns) for k in range(3) for wave in (np.cos, np.sin)])
    peaks = (waves @ np.linalg.lstsq(waves, peaks, rcond=None)[0]).round().astype(int)  # The tube is not centred.
    mean = np.mean([profile[peak - 40 : peak + 60] for profile, peak in zip(profiles, peaks, strict=True)], axis=0)
    height = mean.max() - mean[-10:].mean()
    outer = (mean[mean.argmax() :] - mean[-10:].mean()) / height
    edge = np.interp([-0.9, -0.1], -np.minimum.accumulate(outer), radii[: len(outer)])
    return np.ptp(edge), profiles[:, -40:].std() / height


def measured(picture=None):
    data, beam = pipeline.load_sinograms(Path(os.environ["TOMODSM_DATA"]) / "cone", **MEASURED)
    shape, shown = (200, 350, 350), {}
    plain = rtk(data, beam, shape)
    volumes = {
        "RTK": plain,
        "RTK, Hann window": rtk(data, beam, shape, 1.0),
        "RTK, Gaussian of 1.5": gaussian_filter(plain, (0, 1.5, 1.5)),
        "DSM, sharpness=3": tomodsm.reconstruct(data, beam, shape=shape, sharpness=3),
        "DSM": tomodsm.reconstruct(data, beam, shape=shape),
        "DSM, volumetric": tomodsm.reconstruct(data, beam, shape=shape, volumetric=True),
        "DSM, refine=15": tomodsm.reconstruct(data, beam, shape=shape, refine=15),
    }
    header("method", "the wall's edge, 10% to 90%, in pixels", "noise in air, over the wall")
    for name, volume in volumes.items():
        row(name, *np.median([wall(image) for image in volume[130:190:4]], axis=0))
        shown[name] = volume[150, 40:-40, 40:-40]
    if picture:
        save_sheet(Path(picture), shown, 3, (-0.01, 0.04), 3.2)


if __name__ == "__main__":
    parts = {
        "planes": planes,
        "speed": speed,
        "quality": quality,
        "mbirjax": against_mbirjax,
        "measured": measured,
    }
    parts[sys.argv[1]](*sys.argv[2:])
