"""From a file of raw counts to a volume on disk: the command beside the same job in TomoPy. About 10 minutes.

python benchmarks/whole_job.py FOLDER    (needs 10 GB free there; Linux)
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import tifffile
from report import header, row, timed

from tomodsm.examples import phantoms
from tomodsm.geometry import ParallelBeam

VIEWS, COLUMNS, CENTER = 1500, 2048, 1030.3
PHASE = "--delta-beta 100 --energy 20 --distance 50 --pixel-size 0.001"
STEPS = f"--rings --columns 8:2040 --tilt 0.05 --dtype uint16 {PHASE}".split()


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


def process(words, folder, **environment):
    """Return the seconds and the peak bytes of a new Python process."""
    (folder / "out.tif").unlink(missing_ok=True)
    os.sync()
    started = subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, env=os.environ | environment)
    seconds, (_, status, usage) = timed(lambda: os.wait4(started.pid, 0))
    if status:
        sys.exit("the run failed")
    return seconds, usage.ru_maxrss * 1024


def command(folder, *flags, **environment):
    words = ["-m", "tomodsm", "recon", folder / "scan.h5", "-o", folder / "out.tif", "--memory", "2GB", "--quiet"]
    return process([*words, "--overwrite", *flags], folder, **environment)


def main(folder):
    write_scan(folder / "scan.h5", 32)
    command(folder, "--rings")  # Fills the caches.
    results = {
        "`--rings`, centre found, 32 rows": min(command(folder, "--rings") for _ in range(3)),
        "centre given, no rings": min(command(folder, "--center", str(CENTER)) for _ in range(3)),
        "centre found, and every step but `--bin` and `--align`": min(command(folder, *STEPS) for _ in range(2)),
        "the same with `--bin 2`": min(command(folder, *STEPS, "--bin", "2") for _ in range(2)),
        "`--rings`, centre found, first run ever": command(folder, "--rings", NUMBA_CACHE_DIR=str(folder / "cache")),
        "the same job in TomoPy": process([__file__, folder / "scan.h5", folder / "out.tif"], folder),
    }
    write_scan(folder / "scan.h5", 320)
    results["`--rings`, centre found, 320 rows"] = command(folder, "--rings")
    header("job", "seconds", "over the first row", "peak memory")
    first = next(iter(results.values()))[0]
    for name, (seconds, peak) in results.items():
        row(name, f"{seconds:.1f}", seconds / first, f"{peak / 1e9:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        in_tomopy(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory(dir=sys.argv[1]) as temporary:
            main(Path(temporary))
