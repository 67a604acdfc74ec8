"""Time as ratios in one run, with each method's error. Needs `pip install finufft algotom`. About 8 minutes."""

import functools
import os
import subprocess
import sys
import tempfile

import finufft
import numpy as np
import peers
import scipy.fft
import tomopy
from algotom.rec.reconstruction import fbp_reconstruction
from report import header, ratio, row, timed

import tomodsm
from tomodsm.backends import spectra
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import whole_volume
from tomodsm.examples import phantoms
from tomodsm.numerics import fft
from tomodsm.operators import projector_for
from tomodsm.rows import InMemory

CORES = 2
CASES = [  # Slices, views, columns, degrees.
    (32, 400, 512, 180), (32, 900, 1024, 180), (16, 1500, 2048, 180), (4, 3000, 4096, 180),
    (16, 90, 1024, 180), (16, 600, 1024, 120),
]  # fmt: skip


class Finufft:
    """finufft in place of our gridding, at like accuracy."""

    batch, croppable, calibrated = 1, False, True

    def __init__(self, rays, grid):
        self.gains, self.shape = spectra.band(rays, grid.voxel) * 2, grid.shape
        self.gains[0] /= 2
        self.origins = spectra.position(rays, grid.x[grid.shape[1] // 2], grid.y[grid.shape[0] // 2])
        phases = 2 * np.pi * np.arange(len(self.gains)) / rays.columns
        self.points = [
            np.outer(part, phases).astype(np.float32).ravel() for part in (-np.sin(rays.angles), np.cos(rays.angles))
        ]

    def __call__(self, views, out):
        lines = np.empty((views.shape[1], len(self.gains)), np.complex64)
        spectra.shifted(views[0], self.origins, self.gains, lines)
        out[0] = finufft.nufft2d1(*self.points, lines.ravel(), self.shape, eps=5e-3, upsampfac=1.25, nthreads=1).real


def scan(slices, views, columns, span=180, fan=False):
    angles = np.radians(np.linspace(0, span, views, endpoint=False))
    beam = tomodsm.FanBeam(angles, source_origin=3 * columns, origin_detector=0) if fan else angles
    clean = phantoms.sinogram(phantoms.HEAD, beam, columns, oversample=1)
    return np.stack([phantoms.noisy(clean, "gaussian", 0.02, seed) for seed in range(slices)]), beam


def with_finufft(stack, angles):
    draft = Plan.draft(projector_for(tomodsm.ParallelBeam(angles), stack.shape[::2]), tomodsm.Settings(), Finufft)
    return whole_volume(InMemory(stack), draft, CORES)


def bare_ffts(sinogram, ours):
    """Return a job of one transform of the padded views, and one of the oversampled image."""
    columns = sinogram.shape[1]
    wide, side = fft.fast_length(2 * columns), fft.fast_length(1.25 * columns)
    lines, cells = np.ones((len(sinogram), wide // 2 + 1), np.complex64), np.zeros((side, side // 2 + 8), np.complex64)
    image = np.ones((columns, columns), np.float32)

    def own():
        fft.rfft(sinogram, wide, lines)
        fft.fft_columns(cells, side, np.arange(side), np.arange(columns), inverse=True)
        fft.irfft(cells[:columns, : side // 2 + 1], side, image)

    return own if ours else lambda: (scipy.fft.rfft(sinogram, wide), scipy.fft.irfft2(cells, (side, side)))


def compare(slices, views, columns, span):
    """Print one row. The slow peers and the bare FFTs do one slice, and are credited with perfect scaling."""
    (stack, angles), truth = scan(slices, views, columns, span), phantoms.image(phantoms.HEAD, columns, oversample=1)
    field = np.hypot(*np.mgrid[:columns, :columns] - (columns - 1) / 2) < columns / 2

    def error(image):
        return phantoms.error(image * field, truth)

    def baseline():
        return peers.gridrec(stack, angles, cores=CORES)

    def gridrec_error(pad):
        filters = ("shepp", "hann", "parzen")
        return min(
            error(peers.on_our_grid(peers.gridrec(stack[:1], angles, pad, filter_name=name)[0])) for name in filters
        )

    def whole(job):
        return f"{ratio(job, baseline, 3):.2f} ({error(job()[0]):.2f})"

    def single(job, threads=CORES):
        seconds, image = timed(job)
        return f"{seconds * max(slices / threads, 1) / timed(baseline)[0]:.0f} ({error(image):.2f})"

    def algotom(sinogram=stack[0], angles=angles):
        center = (sinogram.shape[1] - 1) / 2
        return fbp_reconstruction(sinogram, center, angles, filter_name="hann", apply_log=False, gpu=False, ncore=CORES)

    algotom(stack[0, :4, :64], angles[:4])
    row(
        f"{slices} x {views} x {columns}" + f", {span} degrees" * (span != 180),
        f"**{whole(lambda: tomodsm.reconstruct(stack, angles, workers=CORES))}**",
        f"1 ({gridrec_error(1):.2f})",
        f"{ratio(lambda: peers.gridrec(stack, angles, 1.5, CORES), baseline, 3):.2f} ({gridrec_error(1.5):.2f})",
        whole(lambda: with_finufft(stack, angles)),
        single(lambda: peers.astra_fbp(stack[0], angles, "hann")) if slices * columns**2 < 5e7 else "not run",
        single(algotom, threads=1) if slices * columns**2 < 5e7 else "not run",
        " / ".join(
            f"{ratio(bare_ffts(stack[0], own), baseline, 1) * max(slices / CORES, 1):.2f}" for own in (True, False)
        ),
    )


def other_ratios():
    (stack, angles), (one, few), (turn, fan) = scan(20, 1500, 2048), scan(1, 720, 512), scan(1, 720, 512, 360, fan=True)

    tall = scan(96, 400, 512)

    def ours(data=stack, beam=angles, workers=CORES, **settings):
        return lambda: tomodsm.reconstruct(data, beam, workers=workers, **settings)

    def plugin():
        return lambda: tomopy.recon(stack, angles, 1023.5, True, tomodsm.dsm, ncore=CORES)

    def gridrec(pad):
        return lambda: peers.gridrec(stack, angles, pad, CORES)

    def in_astra():
        return tomodsm.reconstruct(one, few, backend="astra")

    header("job", "over", "ratio")
    for name, other, job, baseline in [
        ("`tomopy.recon(algorithm=dsm)`, 20 x 1500 x 2048", "gridrec padded 1.5x", plugin(), gridrec(1.5)),
        ("`refine=15`, 4 x 1500 x 2048", "one pass", ours(stack[:4], refine=15), ours(stack[:4])),
        ("`volumetric=True`, 96 x 400 x 512", "slice by slice", ours(*tall, volumetric=True), ours(*tall)),
        (
            "the same with `refine=15`",
            "slice by slice",
            ours(*tall, refine=15, volumetric=True),
            ours(*tall, refine=15),
        ),
        ("20 x 1500 x 2048 on one core", "two cores", ours(workers=1), ours()),
        (
            "one slice of 720 x 512 on ASTRA's back-projector",
            "ASTRA's FBP",
            in_astra,
            lambda: peers.astra_fbp(one[0], few),
        ),
        ("one fan-beam slice, 720 x 512 over a turn", "a parallel one", ours(turn, fan), ours(one, few)),
        ("`project`, 720 x 512", "`reconstruct`", lambda: tomodsm.project(np.ones((512, 512)), few), ours(one, few)),
    ]:
        row(name, other, f"{ratio(job, baseline, 3):.3g}")


def start_up():
    header("in a new process", "seconds")
    first_call = "import tomodsm; tomodsm.reconstruct([[0] * 9 + [1] * 14 + [0] * 9] * 31, [i / 10 for i in range(31)])"
    scripts = {
        "`import tomodsm`": "import tomodsm",
        "the first slice ever, which compiles the kernels": first_call,
        "a first slice later": first_call,
    }
    with tempfile.TemporaryDirectory() as cache:
        for name, script in scripts.items():
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            seconds = timed(functools.partial(subprocess.run, [sys.executable, "-c", script], env=environment))[0]
            row(name, f"{seconds:.2g}")


if __name__ == "__main__":
    header(
        "slices x views x columns",
        "DSM",
        "gridrec",
        "gridrec, padded 1.5x",
        "DSM on finufft",
        "ASTRA FBP",
        "algotom FBP",
        "bare FFTs: ours / SciPy's",
    )
    for case in CASES:
        compare(*case)
    other_ratios()
    start_up()
