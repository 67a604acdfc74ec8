"""What the command's checks and corrections add to its time, on 512 rows of 900 views and 1024 columns.

python benchmarks/checking.py FOLDER    (needs 8 GB free there; Linux)
"""

import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from report import header, recon, row

from tomodsm.examples import phantoms
from tomodsm.geometry import ParallelBeam

VIEWS, ROWS, COLUMNS, PHOTONS, LAYERS = 900, 512, 1024, 5000, 16


def write_scan(path, is_faulty):
    """A foam that changes along the axis. The faults are uneven pixels, and a beam of two energies."""
    degrees, rng = np.linspace(0, 180, VIEWS, endpoint=False), np.random.default_rng(0)
    beam = ParallelBeam(np.radians(degrees), center=COLUMNS / 2 + 3.3)
    paths = np.stack([phantoms.sinogram(phantoms.foam(seed), beam, COLUMNS, oversample=1) for seed in range(LAYERS)], 1)
    paths *= 2 / paths.max()
    through = (np.exp(-0.4 * paths) + np.exp(-1.6 * paths)) / 2 if is_faulty else np.exp(-paths)
    gains = rng.normal(1, 0.015 * is_faulty, (ROWS, COLUMNS)).astype(np.float32)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (VIEWS, ROWS, COLUMNS), "u2")
        for view, layers in enumerate(through.astype(np.float32)):
            counts = PHOTONS * gains * np.repeat(layers, ROWS // LAYERS, axis=0)
            data[view] = counts + np.sqrt(counts) * rng.standard_normal(counts.shape, np.float32)
        file["exchange/data_white"] = rng.poisson(PHOTONS, (20, ROWS, COLUMNS)).astype("u2")
        file["exchange/theta"] = degrees


def main(folder):
    def seconds(*flags):
        (folder / "out.tif").unlink(missing_ok=True)
        return recon(str(folder / "scan.h5"), "-o", str(folder / "out.tif"), "--quiet", "--overwrite", *flags)[0]

    header("scan", "seconds with `--as-given`", "by default, over that")
    for name, is_faulty in {"sound": False, "with stripes and hardening": True}.items():
        write_scan(folder / "scan.h5", is_faulty)
        plain, checked = np.min([(seconds("--as-given"), seconds()) for _ in range(2)], axis=0)
        row(name, f"{plain:.0f}", checked / plain)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as temporary:
        main(Path(temporary))
