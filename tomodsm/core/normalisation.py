"""Division by the normalisation map, and the closed form that the map takes on a complete scan."""

import numpy as np

from tomodsm.axes import AnyShape, Flat, Image, Mask, Polygon, Vector
from tomodsm.core import polygon
from tomodsm.core.backprojector import aperture
from tomodsm.core.probe import Probe
from tomodsm.geometry import Grid
from tomodsm.numerics.jit import kernel

_FLOOR = np.float32(0.4)  # Of the map's typical value; below it, division would only amplify noise.
_SAMPLE = 2000  # Pixels from which the typical value is taken.
_FLAT = 0.005  # The map counts as 1 where it is this close.


class NormalisationMap:
    """The image of the domain's indicator function, ready to divide by."""

    def __init__(self, values: AnyShape, sample: Vector) -> None:
        """`sample` is some of the values inside the domain."""
        self._values = values
        self._typical = np.float32(np.sort(np.abs(sample))[len(sample) // 2] if sample.any() else 1)

    @classmethod
    def on_mask(cls, values: AnyShape, mask: AnyShape) -> "NormalisationMap":
        some = (slice(None, None, stride(int(mask.sum()), mask.ndim)),) * mask.ndim
        return cls(values, values[some][mask[some]])

    def divide(self, image: AnyShape, mean: float) -> None:
        """Divide a contiguous image in place. `mean` makes up what the floor holds back, so constants stay exact."""
        _divide(image.reshape(-1), self._values.reshape(-1), _FLOOR * self._typical, np.float32(mean))

    def beyond(self, numerator: Image, outside: Mask) -> Image:
        """Return the image for the pixels `outside` the domain, less the blur and streaks that the map foretells."""
        foretold = self._values[outside].astype(float)
        density = (numerator[outside] * foretold).sum() / max((foretold**2).sum(), 1e-30)
        return (numerator - np.float32(density) * self._values) / self._typical


def stride(pixels: float, axes: int) -> int:
    """Return the step along each axis that leaves a fair sample of so many pixels."""
    return 1 + int((pixels / _SAMPLE) ** (1 / axes))


@kernel
def _divide(image: Flat, values: Flat, floor: np.float32, mean: np.float32) -> None:
    for i in range(len(image)):
        divisor = max(values[i], floor)
        image[i] = (image[i] + mean * (divisor - values[i])) / divisor


def edge_profile(probe: Probe, voxel: float) -> tuple[Vector, Vector]:
    """Return depths behind a straight edge, and the map there at gamma 0.5, until it is 1."""
    step = max(probe.width, voxel, 1) / 8
    frequency = np.fft.rfftfreq(4096, step)
    line = np.fft.fftshift(np.fft.irfft(probe.window(frequency) * aperture(frequency, voxel)))
    depths = (np.arange(4096) - 2048) * step
    values = np.cumsum(line) - line / 2
    wanted = slice(2048 - int(np.ceil(voxel / 2 / step)), max(int(np.argmax(values > 1 - _FLAT)), 2056) + 1)
    return depths[wanted], np.minimum(values[wanted], 1)


def division_at_edge(corners: Polygon, grid: Grid, depths: Vector, values: Vector) -> polygon.InPlace:
    """Return what divides by the map of a convex domain that is much wider than the probe, and cuts to it."""
    inside = np.clip(depths / grid.voxel + 0.5, 0, 1)
    return polygon.weigher(corners, grid, depths, inside / np.maximum(values, _FLOOR))
