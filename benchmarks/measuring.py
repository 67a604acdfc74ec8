"""What each method does to small features, whether `measure` says so, and what measuring and batches cost.

python benchmarks/measuring.py porosity | figures | resolution | speed FOLDER
"""

import functools
import itertools
import math
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import rays
import samples
from report import header, row, timed
from scipy import ndimage

import tomodsm
from tomodsm import ConeBeam, ParallelBeam, VectorBeam

SIZE, ROWS, DENSITY = 128, 32, 0.014
METHODS = {"one pass": {}, "refined": {"refine": 15, "volumetric": True}, "learnt": {"learn": True}}
HALF = ParallelBeam(np.radians(np.arange(0, 180, 0.9)))
CONE = ConeBeam(np.radians(np.arange(0, 360, 1.5)), source_origin=400, origin_detector=400, pixel_size=2)
ROD = rays.ball(1, (0, 0, 0), (0.44 * SIZE, 0.44 * SIZE, 1e4))


def noisy(paths, photons, seed=0):
    return -np.log(np.random.default_rng(seed).poisson(photons * np.exp(-paths)).clip(1) / photons).astype(np.float32)


def paths_of(solid, beam):
    return DENSITY * rays.line_integrals(solid, VectorBeam.helix(beam, 0), ROWS, SIZE, 3)


def lattice_of_pores(diameters, apart):
    """Return the (pore, slice or row or column) voxels of pores in a rod, each one's diameter, and the pores."""
    middle = (np.array([ROWS, SIZE, SIZE]) - 1) / 2
    places = np.mgrid[apart // 2 + 1 : ROWS - 3 : apart, 4:SIZE:apart, 4:SIZE:apart].reshape(3, -1).T
    places = places[np.hypot(*(places - middle)[:, 1:].T) < 0.36 * SIZE]
    sizes = np.random.default_rng(0).permutation(np.resize(diameters, len(places)))
    return (
        places,
        sizes,
        [rays.ball(-1, (at - middle)[::-1] * [1, -1, 1], size / 2) for at, size in zip(places, sizes, strict=True)],
    )


def porosity():
    """Voxels under half of the solid's density are pore. A wall 2 voxels thick stands in a bore."""
    places, sizes, pores = lattice_of_pores(np.geomspace(1.5, 7, 12), 9)
    is_kept = np.abs(places[:, 1] - SIZE / 2) > 14
    slot = [rays.box(-1, (0, 0, 0), (30, 8, 1e4)), rays.box(1, (0, 0, 0), (30, 1, 1e4))]
    solid = [ROD, *slot, *(pore for pore, kept in zip(pores, is_kept, strict=True) if kept)]
    places, sizes, paths = places[is_kept], sizes[is_kept], paths_of(solid, HALF)
    y, x = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
    region = (np.hypot(x, y) < 0.4 * SIZE) & (np.abs(y) > 10)
    true = 1 - rays.volume(solid, (ROWS, SIZE, SIZE))[:, region].mean()
    header(
        f"method (true porosity {true:.1%})",
        "photons",
        "porosity",
        "pores under 3 voxels found",
        "wall of 2 voxels",
        "smallest pore",
    )
    like_dimmest = tomodsm.tune(noisy(paths, 400), HALF, **METHODS["refined"]).as_options()
    for name, settings in (METHODS | {"refined like the dimmest": like_dimmest}).items():
        for photons in (20_000, 400):
            volume = tomodsm.reconstruct(data := noisy(paths, photons), HALF, **settings) / DENSITY
            found = np.mean(volume[tuple(places[sizes < 3].T)] < 0.5)
            wall = ndimage.zoom(volume[:, 58:70, 44:84], (1, 10, 1), order=1, grid_mode=True, mode="nearest") > 0.5
            pore = tomodsm.measure(data, HALF, **settings).smallest_pore
            row(
                name,
                f"{photons:,}",
                f"{np.mean(volume[:, region] < 0.5):.1%}",
                f"{found:.0%}",
                wall.sum(1).mean() / 10,
                pore,
            )


def truth_and_figures(beam, photons, settings):
    """Return the noise between two scans and the smallest of real pores, and what `measure` gives for both."""
    diameters = np.geomspace(1.1, 5.5, 10)
    places, sizes, pores = lattice_of_pores(diameters, 11)
    paths = paths_of([ROD, *pores], beam)
    fixed = tomodsm.tune(data := noisy(paths, photons), beam, **settings)
    one, other = (tomodsm.reconstruct(each, beam, settings=fixed) for each in (data, noisy(paths, photons, 1)))
    kept = [1 - one[tuple(places[sizes == size].T)].mean() / DENSITY for size in diameters]
    inside = np.hypot(*np.indices((SIZE, SIZE)) - (SIZE - 1) / 2) < 0.4 * SIZE
    measured = tomodsm.measure(data, beam, settings=fixed)
    true = (one - other)[4:-4, inside].std() / np.sqrt(2), np.interp(0.5, np.maximum.accumulate(kept), diameters)
    return true, (measured.noise, measured.smallest_pore)


def figures():
    header("beam, method", "photons", "noise: measured over true", "smallest pore: true", "measured")
    for kind, beam, methods in (("parallel", HALF, METHODS), ("cone", CONE, ["one pass", "refined"])):
        for name in methods:
            for photons in (700, 20_000):
                true, measured = truth_and_figures(beam, photons, METHODS[name])
                row(f"{kind}, {name}", f"{photons:,}", measured[0] / true[0], true[1], measured[1])


def true_resolution(clean, truth, photons):
    """Return the period at which the object's power is a sixth of the noise's in half of the views, as theory has it.

    The object's power is that of its blurred voxels. The noise's follows from the Fourier slice theorem: the variance
    of a ray, times pi over the number of views, times the frequency within the slice. A voxel's own blur cancels.
    """
    window = math.prod(np.ix_(*(np.hanning(side + 2)[1:-1] for side in truth.shape)))
    power = np.abs(np.fft.fftn((truth - truth.mean()) * window)) ** 2 / np.square(window).sum()
    up, down, along = np.ix_(*map(np.fft.fftfreq, truth.shape))
    within, middle = np.hypot(down, along) + 0 * up, clean[..., clean.shape[2] // 4 : -clean.shape[2] // 4]
    noise = np.exp(middle).mean() / photons * np.pi / (clean.shape[1] / 2) * within
    frequency, edges = np.hypot(up, within), np.geomspace(0.03, 0.5, 25)
    shells = np.digitize(frequency, edges)[is_kept := frequency <= 2 * within]
    signal, noise = (np.bincount(shells, each[is_kept])[1:-1] for each in (power, noise))
    falling = np.minimum.accumulate(np.log(6 * signal / noise))
    return 1 / np.exp(np.interp(0, -falling, np.log(edges[:-1] * edges[1:]) / 2))


def resolution_and_truth(sample, blur, photons, size=192, views=600):
    """The blur is the source's or the optics', so it comes before the photons are counted."""
    sharp, paths = _drawn(sample, size, views)
    truth, clean = ndimage.gaussian_filter(sharp, blur), ndimage.gaussian_filter(paths, (blur, 0, blur))
    measured = tomodsm.measure(noisy(clean, photons), np.linspace(0, np.pi, views, endpoint=False))
    return measured.resolution, true_resolution(clean, truth[4:-4], photons)


@functools.cache
def _drawn(name, size, views):
    sample, angles = samples.UNSEEN[name](3), np.linspace(0, np.pi, views, endpoint=False)
    return samples.volume(sample, size, 40) / size, samples.sinograms(sample, angles, size, 40) / size


def resolution():
    cases = itertools.product(("electrode", "trabeculae"), (0, 1, 2), (30, 300, 3000))
    measured, true = np.array([resolution_and_truth(*case) for case in cases]).T
    header("scans", "resolution by theory, in pixels", "measured, over that")
    row(len(true), f"{true.min():.1f} to {true.max():.1f}", f"{min(measured / true):.2f} to {max(measured / true):.2f}")


def write_scan(path, rows, views, columns):
    beam = ParallelBeam(np.linspace(0, np.pi, views, endpoint=False))
    solid = [
        rays.ball(1, (0, 0, 0), (0.42 * columns, 0.36 * columns, 1e5)),
        *rays.grains(0, 30, (columns / 4, columns / 5, 3), (4, 12)),
    ]
    counts = 3000 * np.exp(-1.5 / columns * rays.line_integrals(solid, VectorBeam.helix(beam, 0), 1, columns)[0])
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, columns), "u2")
        for view, line in enumerate(counts.astype(np.float32)):
            data[view] = line + np.sqrt(line) * rng.standard_normal((rows, columns), np.float32)
        file["exchange/data_white"], file["exchange/theta"] = (
            np.full((1, rows, columns), 3000, "u2"),
            np.degrees(beam.angles),
        )


def speed(folder):
    def seconds(*words):
        words = [sys.executable, "-m", "tomodsm", *map(str, words), "--quiet", "--overwrite"]
        return timed(lambda: subprocess.run(words, check=True, capture_output=True))[0]

    header("job", "over", "ratio")
    with tempfile.TemporaryDirectory(dir=folder) as work:
        scan, out = Path(work, "scan.h5"), Path(work, "out.tif")
        small = [Path(work, f"small-{number}.h5") for number in range(20)]
        for path in small:
            write_scan(path, 32, 180, 128)
        seconds("compare", small[0], "-o", Path(work, "sheet.png"))  # Compiles.
        batch = seconds("batch", *small, "-o", Path(work, "volumes"))
        alone = 4 * sum(seconds("recon", each, "-o", out) for each in small[:5])
        row("a batch of 20 scans of 32 x 180 x 128", "20 commands", batch / alone)
        write_scan(scan, 512, 500, 768)
        for name, flags in {"one pass": (), "refinement": ("--refine", 15, "--volumetric")}.items():
            plain, measured = (seconds("recon", scan, "-o", out, *flags, *more) for more in ((), ["--measure"]))
            row(f"{name} with `--measure`, 512 x 500 x 768", "without it", measured / plain)
        row("`compare`", "that refinement", seconds("compare", scan, "-o", Path(work, "sheet.png")) / plain)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {each.__name__: each for each in (porosity, figures, resolution, speed)}[sys.argv[1]](*sys.argv[2:])
