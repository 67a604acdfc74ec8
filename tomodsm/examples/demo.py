"""Three hard scans of a phantom, by FBP at its best and by DSM as it comes."""

from pathlib import Path

import numpy as np

from tomodsm.examples import phantoms
from tomodsm.examples.fbp import WINDOWS, fbp
from tomodsm.io.output.pictures import save_sheet
from tomodsm.reconstruction import reconstruct

_SIZE = 256
_SCANS = {
    "noisy": (np.arange(0, 180, 0.5), 0.5),
    "sparse": (np.arange(0, 180, 7.5), 0.05),
    "limited-angle": (np.arange(-60, 60, 0.5), 0.1),
}


def run_demo(picture: Path) -> str:
    """Save the picture, and return the table of errors."""
    phantom = phantoms.grains()
    truth = phantoms.image(phantom, _SIZE)
    images = {}
    lines = [f"{'relative L2 error':18}{'best FBP':>10}{'DSM':>8}{'refine=15':>11}"]
    for name, (degrees, noise) in _SCANS.items():
        angles = np.radians(degrees)
        data = phantoms.noisy(phantoms.sinogram(phantom, angles, _SIZE), "gaussian", noise)
        results = {
            "FBP": min(
                (fbp(data, angles, window) for window in WINDOWS), key=lambda image: phantoms.error(image, truth)
            ),
            "DSM": reconstruct(data, angles),
            "refined": reconstruct(data, angles, refine=15),
        }
        errors = [phantoms.error(image, truth) for image in results.values()]
        lines.append("{:18}{:10.3f}{:8.3f}{:11.3f}".format(name, *errors))
        for (method, image), error in zip(results.items(), errors, strict=True):
            images[f"{name}: {method}, error {error:.2f}"] = image
    save_sheet(picture, images, 3, (-0.2, float(truth.max())), inches=3.2)
    return "\n".join(lines)
