"""What several test files share."""

import contextlib

import numpy as np

from tomodsm import Settings
from tomodsm.examples.shapes import Ellipse, box, disc
from tomodsm.geometry import ScanGeometry, as_beam
from tomodsm.survey.surveyor import SurveyOptions, Surveyor
from tomodsm.watcher import Watcher

SHARP = Settings(gamma=0.5, width=0.4, alpha=8)
LOPSIDED = [
    (1, Ellipse(0.05, -0.03, 0.8, 0.65, 0.3)),
    (0.6, box(-0.3, 0.15, 0.2, 0.12, 0.5)),
    (-0.5, disc(0.4, -0.1, 0.15)),
]


def degrees(start, stop, step):
    return np.radians(np.arange(start, stop, step))


def half_turn(count):
    return np.linspace(0, np.pi, count, endpoint=False)


def surveyed(sinogram, beam, **options):
    return Surveyor(ScanGeometry.of(as_beam(beam), sinogram.shape[1]), SurveyOptions(**options))(
        np.asarray(sinogram, np.float32)
    )


def counted(paths, photons=1e4, beam=1.0, seed=0, saturation=np.inf):
    """Return line integrals as a photon counter gives them. `beam` and `saturation` are shares of the flat field."""
    counts = np.random.default_rng(seed).poisson(photons * beam * np.exp(-paths))
    return -np.log(counts.clip(1, saturation * photons) / photons).astype(np.float32)


def radii(size, axes=2):
    return np.linalg.norm(np.indices((size,) * axes) - (size - 1) / 2, axis=0)


def grey_level(image, truth):
    """Return the image's mean over the truth's, away from edges."""
    from scipy.ndimage import maximum_filter, minimum_filter

    flat = (maximum_filter(truth, 7) == minimum_filter(truth, 7)) & (truth > 0)
    return image[flat].mean() / truth[flat].mean()


def displacement(image, truth):
    """Return the shift, in pixels, that best explains the difference."""
    slopes = np.stack(np.gradient(truth)).reshape(2, -1).T
    return np.hypot(*np.linalg.lstsq(slopes, (image - truth).ravel(), rcond=None)[0])


class StopsAfter(Watcher):
    """Cancels the run once so many slices, or items of another stage, are done."""

    def __init__(self, slices, label="reconstructing"):
        super().__init__()
        self.left, self.label = slices, label

    @contextlib.contextmanager
    def stage(self, label, *_, **__):
        def advance(amount):
            self.left -= amount * (label == self.label)
            if self.left < 0:
                self.cancelled.set()

        yield advance
