"""Laminography, helices and wobbling circles.

python benchmarks/trajectories.py quality [PICTURE] | speed | length FOLDER
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import rays
from cone import cone
from report import geometric_mean, header, ratio, recon, row, smoothings
from scipy.ndimage import map_coordinates

import tomodsm
from tomodsm import VectorBeam
from tomodsm.examples import phantoms
from tomodsm.geometry.detectors import Detectors
from tomodsm.io.output.pictures import save_sheet
from tomodsm.watcher import Recorder

SHAPE, COLUMNS, TURN = (32, 96, 96), 112, np.arange(0, 360, 2)


def wobbling(beam):
    jitter = np.random.default_rng(0).normal(0, 1, beam.vectors.shape) * np.repeat([2, 2, 0.02, 0.02], 3)
    return VectorBeam(beam.vectors + jitter)


def cases():
    """Yield a name, a solid, its beam, and the detector's rows."""
    rng = np.random.default_rng(7)
    tracks = [
        rays.box(1, (*rng.uniform(-110, 110, 2), 7 * (at % 3 - 1)), (12, 1.5, 1), at % 2 * np.pi / 2)
        for at in range(500)
    ]
    plates = {
        "a chip in view": [rays.box(0.5, (-2, 3, -1), (31, 27, 7), 0.5), *rays.grains(7, 80, (19, 19, 4), middle=-1)],
        "a wide plate of grains": [
            rays.box(0.5, (0, 0, 1), (300, 300, 10)),
            *rays.grains(8, 1800, (120, 120, 7.5), (1.5, 2.5), 1),
        ],
        "a wide circuit board": [rays.box(0.3, (0, 0, 0), (300, 300, 8)), *tracks],
    }
    for name, solid in plates.items():
        yield f"{name}, parallel at 30 degrees", solid, VectorBeam.laminography(np.radians(TURN), np.radians(30)), 100
        yield f"{name}, cone at 45 degrees", solid, VectorBeam.laminography(cone(TURN, 300), np.radians(45)), 100
    rod = [rays.ball(0.5, (0, 0, 0), (42, 40, 1e3)), *rays.grains(9, 500, (27, 27, 50))]
    yield "helix of half the detector's height", rod, VectorBeam.helix(cone(np.arange(0, 1800, 3), 300), 12), 24
    yield "helix of 1.5 times its height", rod, VectorBeam.helix(cone(np.arange(0, 720, 2), 300), 36), 24
    yield "wobbling circle", rod, wobbling(VectorBeam.helix(cone(TURN, 300), 0)), 50


def plain_fbp(data, beam):
    """Filter along the rows, and average the views that see each voxel. Its scale is arbitrary."""
    rows, _, columns = data.shape
    lags = np.abs(np.fft.fftfreq(4 * columns, 1 / (4 * columns))).round()
    ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)).real
    padded = np.pad(data, ((0, 0), (0, 0), (3 * columns // 2,) * 2), "edge")
    filtered = np.fft.irfft(np.fft.rfft(padded) * ramp)[..., 3 * columns // 2 :][..., :columns]
    z, y, x = np.meshgrid(*(np.arange(side) - (side - 1) / 2 for side in SHAPE), indexing="ij", sparse=True)
    total, count = np.zeros((2, *SHAPE))
    for view, matrix in zip(filtered.swapaxes(0, 1), Detectors.of(beam, (rows, columns)).matrices, strict=True):
        across, down, depth = (each[0] * x - each[1] * y + each[2] * z + each[3] for each in matrix)
        seen = np.clip(rows / 2 - np.abs(down / depth - (rows - 1) / 2), 0, 4)
        total += seen * map_coordinates(view, [down / depth, across / depth], order=1, mode="nearest") / depth**2
        count += seen
    return total / np.maximum(count, 1e-9)


def fitted_error(values, right):
    """Return the error with the best gain and offset."""
    return phantoms.error(np.polyval(np.polyfit(values, right, 1), values), right)


def quality(picture=None):
    inside = np.hypot(*np.indices(SHAPE[1:]) - 47.5) < 40
    header("scan", "one pass", "`refine=15`")
    scores, images = [], {}
    for name, solid, beam, rows in cases():
        data, truth = (
            phantoms.noisy(rays.line_integrals(solid, beam, rows, COLUMNS), "photons", 3000),
            rays.volume(solid, SHAPE),
        )
        plain, right = plain_fbp(data, beam), truth[:, inside].ravel()
        best = [  # For one pass, and for refinement, whose prior reaches across slices.
            min(fitted_error(each[:, inside].ravel(), right) for each in smoothings(plain, across))
            for across in (False, True)
        ]
        ours = [
            tomodsm.reconstruct(data, beam, shape=SHAPE, voxel_size=1, refine=k, progress=Recorder()) for k in (0, 15)
        ]
        scores.append(np.divide([phantoms.error(each[:, inside].ravel(), right) for each in ours], best))
        row(name, *scores[-1])
        for title, volume in zip(("truth", "one pass", "refined"), (truth, *ours), strict=True):
            images[f"{len(scores)}: {title}"] = np.vstack([volume[SHAPE[0] // 2, 16:-16], volume[:, 48]])
    row("**mean**", *geometric_mean(np.array(scores)))
    if picture:
        save_sheet(Path(picture), images, 9, (-0.1, 1.2))


def speed(size=256):
    """`cone.py speed` has the circle beside RTK."""
    circle = cone(np.arange(360), 600)
    beam = wobbling(VectorBeam.helix(circle, 0))
    ball = [rays.ball(1, (5, 0, 0), (100, 90, 80))]
    data = phantoms.noisy(rays.line_integrals(ball, beam, size, size, 1), "photons", 10_000)
    header("256 cubed from 360 views", "one pass, over that of a plain circle")
    wobbled = partial(tomodsm.reconstruct, data, beam, shape=(size,) * 3, voxel_size=1)
    row("a circle that wobbles", ratio(wobbled, partial(tomodsm.reconstruct, data, circle, shape=size), 2))


def length(folder):
    """The command on a helix of 32 x 256 pixels and 360 views a turn, each run in a new process."""
    import h5py

    view = rays.line_integrals(
        [rays.ball(0.01, (0, 0, 0), (100, 100, 1e5))], VectorBeam.helix(cone([0], 600), 0), 32, 256
    )[:, 0]
    header("turns", "seconds", "peak memory in GB")
    for turns in (2, 4, 40):  # The first only compiles.
        with h5py.File(scan := Path(folder, "helix.h5"), "w") as file:
            frames = file.create_dataset("data", (360 * turns, *view.shape), np.float32, chunks=(1, *view.shape))
            for turn in range(turns):
                frames[360 * turn : 360 * (turn + 1)] = np.random.default_rng(turn).normal(
                    view, 0.02, (360, *view.shape)
                )
        flags = f"--logged --angles 0:{360 * turns} --pitch 24 --source-origin 600 --origin-detector 600 --pixel-size 2"
        flags += " --center 127.5 --memory 550MB --quiet --overwrite"
        figures = recon(scan, "-o", Path(folder, "helix.tif"), *flags.split())
        if turns > 2:
            row(turns, *figures)


if __name__ == "__main__":
    {"quality": quality, "speed": speed, "length": length}[sys.argv[1]](*sys.argv[2:])
