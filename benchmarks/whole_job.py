"""From a file of raw counts to a volume on disk: the command beside the same job in TomoPy. About 5 minutes.

python benchmarks/whole_job.py FOLDER    (needs 10 GB free there; Linux)
"""

import os
import sys
import tempfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import tifffile
from report import header, in_a_new_process, recon, row, timed

from tomodsm.examples import phantoms
from tomodsm.geometry import ParallelBeam

VIEWS, COLUMNS, CENTER = 1500, 2048, 1030.3
PHASE = "--delta-beta 100 --energy 20 --distance 50 --pixel-size 0.001"
STEPS = f"--columns 8:2040 --tilt 0.05 --dtype uint16 {PHASE}".split()
IN_TOMOPY = "import whole_job; whole_job.in_tomopy(*sys.argv[1:])"


def write_scan(path, rows):
    """16-bit counts with stripes, compressed one frame a chunk, as detectors save them."""
    degrees, rng = np.linspace(0, 180, VIEWS, endpoint=False), np.random.default_rng(0)
    beam = ParallelBeam(np.radians(degrees), center=CENTER)
    sinogram = phantoms.sinogram(phantoms.HEAD, beam, COLUMNS, oversample=1)
    noise, gains = rng.normal(0, 40, (rows + VIEWS, COLUMNS)), rng.normal(4000, 20, (rows, COLUMNS))
    with h5py.File(path, "w") as file:
        data = file.create_dataset(
            "exchange/data", (VIEWS, rows, COLUMNS), "u2", chunks=(1, rows, COLUMNS), **hdf5plugin.Bitshuffle()
        )
        for view, line in enumerate(np.exp(-sinogram / sinogram.max())):
            data[view] = (100 + line * gains + noise[rng.integers(VIEWS) :][:rows]).astype("u2")
        file["exchange/data_white"] = np.full((4, rows, COLUMNS), 4100, "u2")
        file["exchange/data_dark"], file["exchange/theta"] = np.full((4, rows, COLUMNS), 100, "u2"), degrees


def in_tomopy(scan, output):
    import peers
    import tomopy

    with h5py.File(scan) as file:
        counts, flats, darks, degrees = (
            file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark", "theta")
        )
    data = tomopy.normalize(counts, flats, darks)
    centering, center = timed(lambda: tomopy.find_center_vo(data))
    rings, data = timed(lambda: tomopy.remove_all_stripe(data))
    print(f"in TomoPy, the centre takes {centering:.1f} s and the rings {rings:.1f} s", file=sys.stderr)
    data = tomopy.minus_log(data)
    tifffile.imwrite(
        output, peers.gridrec(data.swapaxes(0, 1), np.radians(degrees), 1.5, os.cpu_count(), center=center)
    )


def main(folder):
    scan, output = folder / "scan.h5", folder / "out.tif"

    def command(*flags, **environment):
        output.unlink(missing_ok=True)
        os.sync()
        return recon(scan, "-o", output, "--memory", "2GB", "--quiet", "--overwrite", *flags, **environment)

    write_scan(scan, 32)
    command()  # Fills the caches.
    results = {
        "no flag, 32 rows": min(command() for _ in range(2)),
        "with a crop, a tilt, phase retrieval and 16-bit output": min(command(*STEPS) for _ in range(2)),
        "no flag, the first run ever": command(NUMBA_CACHE_DIR=str(folder / "cache")),
        "the same job in TomoPy": in_a_new_process(IN_TOMOPY, scan, output, PYTHONPATH=str(Path(__file__).parent)),
    }
    write_scan(scan, 320)
    results["no flag, 320 rows"] = command()
    header("job", "seconds", "over the first row", "peak memory in GB")
    first = next(iter(results.values()))[0]
    for name, (seconds, peak) in results.items():
        row(name, f"{seconds:.0f}", seconds / first, peak)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as temporary:
        main(Path(temporary))
