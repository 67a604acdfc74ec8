"""The paper's Examples 1 to 6 and its two figures, on phantoms of our own.

python benchmarks/paper.py FOLDER    (prints the table, and saves three pictures there)
"""

import sys
from pathlib import Path

import cube
import numpy as np
from matplotlib.figure import Figure
from report import header, row

import tomodsm
from tomodsm.core.probe import spectrum
from tomodsm.examples import phantoms
from tomodsm.examples.fbp import fbp
from tomodsm.io.output.pictures import save_sheet

SHAPES, FULL = phantoms.four_shapes(0.3, 0.2), np.arange(-90, 90, 0.25)
NOISE_20, NOISE_30, IMPULSES = (FULL, "gaussian", 0.2), (FULL, "gaussian", 0.3), (FULL, "impulses", 0.08)
EXAMPLES = [  # Number, case, phantom, scan, changes to PAPER, and the paper's errors for DSM and FBP.
    (1, "20% noise, gamma 0.3", SHAPES, NOISE_20, {"gamma": 0.3}, 0.171, None),
    (1, "20% noise, gamma 0.5", SHAPES, NOISE_20, {"gamma": 0.5}, 0.153, None),
    (1, "20% noise, gamma 0.6", SHAPES, NOISE_20, {"gamma": 0.6}, 0.342, None),
    (1, "30% noise, alpha 3", SHAPES, NOISE_30, {}, 0.151, None),
    (1, "30% noise, alpha 4", SHAPES, NOISE_30, {"alpha": 4}, 0.173, None),
    (1, "30% noise, alpha 5", SHAPES, NOISE_30, {"alpha": 5}, 0.189, None),
    (2, "20% noise", SHAPES, NOISE_20, {}, 0.135, 0.293),
    (2, "head, gamma 0.55", phantoms.HEAD, NOISE_20, {"gamma": 0.55}, 0.237, 0.279),
    (3, "8% impulses", SHAPES, IMPULSES, {}, 0.180, 0.530),
    (3, "head, 8% impulses", phantoms.HEAD, IMPULSES, {}, 0.269, 0.369),
    (4, "18 views", SHAPES, (FULL[::40], "gaussian", 0.05), {}, 0.165, 0.463),
    (4, "10 views", SHAPES, (FULL[::72], "gaussian", 0.05), {}, 0.214, 0.650),
    (5, "120 degrees", SHAPES, (FULL[np.abs(FULL) <= 60], "gaussian", 0.1), {}, 0.179, 0.268),
    (5, "80 degrees", SHAPES, (FULL[np.abs(FULL) <= 40], "gaussian", 0.1), {}, 0.217, 0.348),
]


def examples():
    """Yield each example's number, case, DSM and FBP images, truth, and published errors."""
    for number, case, phantom, (degrees, *noise), changes, *published in EXAMPLES:
        angles = np.radians(degrees)
        data = phantoms.noisy(phantoms.sinogram(phantom, angles, 200, 287), *noise)
        dsm = tomodsm.reconstruct(data, angles, shape=200, settings=tomodsm.PAPER, **changes)
        yield number, case, dsm, fbp(data, angles, "hamming", 200), phantoms.image(phantom, 200), published
    normals = cube.spiral_normals(900)
    data = phantoms.noisy(cube.plane_integrals(normals, 100, 175), "gaussian", 0.01)
    dsm = tomodsm.reconstruct_planes(data, normals, shape=100, gamma=0.9, width=1, alpha=4, support="cube")
    yield 6, "planes in 3D", dsm, cube.hamming_fbp(data, normals, 100), cube.volume(100), (0.061, 0.140)


def spectrum_figure(path):
    figure, argument = Figure((6, 3.5), layout="constrained"), np.linspace(0, 12, 400)
    axes = figure.add_subplot(xlabel="probe width x angular frequency", ylabel="the probe's spectrum")
    for n in (2, 3):
        axes.plot(argument, spectrum(argument, n + 1, n), label=f"{n}D, alpha = {n + 1}")
    axes.legend()
    axes.grid()
    figure.savefig(path)


def variance_figure(path):
    """The variance at the middle of a domain 40 probe widths across: predicted in 2D, simulated in 3D."""
    gammas, angles, normals = np.arange(0.2, 0.976, 0.025), np.radians(np.arange(180)), cube.spiral_normals(200)
    plane = [
        tomodsm.noise_map(angles, 1, columns=59, shape=41, settings=tomodsm.PAPER, gamma=gamma)[20, 20]
        for gamma in gammas
    ]
    noise = np.random.default_rng(0).standard_normal((200, 73))
    options = {"shape": 41, "width": 1, "alpha": 4, "support": "cube"}
    space = [
        tomodsm.reconstruct_planes(noise, normals, gamma=gamma, **options)[12:29, 12:29, 12:29].std()
        for gamma in gammas
    ]
    figure = Figure((6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="gamma", ylabel="ln of variance over its largest")
    for label, deviations in (("2D", plane), ("3D", space)):
        axes.plot(gammas, 2 * np.log(np.divide(deviations, max(deviations))), ".-", label=label)
    axes.legend()
    axes.grid()
    figure.savefig(path)


def main(folder):
    header("example", "case", "DSM", "DSM in the paper", "Hamming FBP", "FBP in the paper")
    sheet = {}
    for number, case, dsm, baseline, truth, published in examples():
        errors = (phantoms.error(dsm, truth), published[0], phantoms.error(baseline, truth), published[1])
        row(number, case, *(f"{error:.3f}" if error else "" for error in errors))
        for method, image in {"DSM": dsm, "FBP": baseline}.items() if number > 1 else {"DSM": dsm}.items():
            sheet[f"{number}: {case}\n{method}"] = image if image.ndim == 2 else image[:, :, 46]
    save_sheet(folder / "paper-examples.png", sheet, 6, (0, 0.7), inches=2.1)
    spectrum_figure(folder / "paper-spectrum.png")
    variance_figure(folder / "paper-variance.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
