"""Time and peak memory of `tomodsm recon` on scans of 1, 2 and 4 GB, compressed one frame a chunk.

python benchmarks/large_scan.py FOLDER    (needs 20 GB free there; Linux)
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
from report import header, row, timed

from tomodsm.examples import phantoms

VIEWS, COLUMNS = 1500, 2048


def write_scan(path, rows):
    degrees, rng = np.linspace(0, 180, VIEWS, endpoint=False), np.random.default_rng(0)
    sinogram = phantoms.sinogram(phantoms.HEAD, np.radians(degrees), COLUMNS, oversample=1)
    noise = rng.normal(0, 40, (rows + VIEWS, COLUMNS)).astype(np.float32)
    with h5py.File(path, "w") as file:
        data = file.create_dataset(
            "exchange/data", (VIEWS, rows, COLUMNS), "u2", chunks=(1, rows, COLUMNS), **hdf5plugin.Bitshuffle()
        )
        for view, line in enumerate(4000 * np.exp(-sinogram / sinogram.max())):
            data[view] = (line + noise[rng.integers(VIEWS) :][:rows]).astype("u2")
        file["exchange/data_white"], file["exchange/theta"] = np.full((1, rows, COLUMNS), 4000, "u2"), degrees


def peak_memory(folder):
    command = [
        sys.executable,
        "-m",
        "tomodsm",
        "recon",
        folder / "scan.h5",
        "-o",
        folder / "out.tif",
        "--memory",
        "2GB",
        "--quiet",
    ]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("the run failed")
    return usage.ru_maxrss * 1024


if __name__ == "__main__":
    header("scan", "raw size", "seconds", "seconds a GB", "peak memory")
    for rows in (164, 328, 656):
        with tempfile.TemporaryDirectory(dir=sys.argv[1]) as folder:
            write_scan(Path(folder, "scan.h5"), rows)
            (seconds, peak), size = timed(lambda: peak_memory(Path(folder))), 2 * VIEWS * rows * COLUMNS / 1e9
            row(
                f"{VIEWS} x {rows} x {COLUMNS}",
                f"{size:.1f} GB",
                round(seconds),
                round(seconds / size),
                f"{peak / 1e9:.2f} GB",
            )
