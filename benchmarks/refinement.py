"""Fifteen steps of refinement against SIRT and svmbir, at width 512. Needs `pip install svmbir`. About 7 minutes."""

import tempfile

import numpy as np
import peers
from report import header, row, timed

import tomodsm
from tomodsm.examples import phantoms

SIZE = 512
PHANTOMS = {"head": phantoms.HEAD, "foam": phantoms.foam(), "texture": phantoms.texture()}
SCANS = {
    "180 views, 20% noise": (np.arange(-90, 90, 1.0), 0.2),
    "45 views, 5% noise": (np.arange(-90, 90, 4.0), 0.05),
    "120 degrees, 10% noise": (np.arange(-60, 60, 1.0), 0.1),
}


def measure(phantom, degrees, level, cache):
    """Return each method's error and seconds."""
    angles, truth = np.radians(degrees), phantoms.image(phantom, SIZE, oversample=2)
    clean = phantoms.sinogram(phantom, angles, SIZE, oversample=2)
    data, sigma = phantoms.noisy(clean, "gaussian", level), level * float(clean.mean())
    ours, svmbir = (
        lambda: tomodsm.reconstruct(data, angles, refine=15),
        lambda: peers.svmbir(data, angles, sigma, cache),
    )
    ours(), svmbir()  # So that neither our compilation nor its system matrix is timed.
    runs = [timed(job) for job in (ours, lambda: peers.astra_sirt(data, angles), svmbir)]
    return [phantoms.error(image, truth) for _, image in runs], [seconds for seconds, _ in runs]


def main():
    results = []
    header("phantom", "scan", "error: DSM", "SIRT", "svmbir", "DSM's time over SIRT's", "over svmbir's")
    with tempfile.TemporaryDirectory() as cache:
        for name, phantom in PHANTOMS.items():
            for label, scan in SCANS.items():
                results.append(measure(phantom, *scan, cache))
                line(name, label, *results[-1])
    line("**mean**", "", *np.mean(results, 0))
    print("\nMean seconds: DSM {:.2f}, SIRT {:.1f}, svmbir {:.1f}".format(*np.mean(results, 0)[1]))


def line(name, label, errors, seconds):
    cells = [f"**{error:.3f}**" if error == min(errors) else f"{error:.3f}" for error in errors]
    row(name, label, *cells, *(f"{seconds[0] / other:.3f}" for other in seconds[1:]))


if __name__ == "__main__":
    main()
