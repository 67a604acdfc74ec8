"""Division by the normalisation map."""

import numpy as np

from tomodsm.axes import AnyShape, Flat, Image, Mask, Vector
from tomodsm.numerics.jit import kernel

# Limits:
_SAMPLE = 2000  # Pixels from which the typical value is taken.
# Empirical:
_FLOOR = np.float32(0.4)  # Of the map's typical value; below it, division would only amplify noise.


class NormalisationMap:
    """The image of the domain's indicator function, ready to divide by."""

    def __init__(self, values: AnyShape, sample: Vector) -> None:
        """`sample` is some of the values inside the domain."""
        self._values = values
        sizes = np.sort(np.abs(sample[sample != 0]))  # At a helix's end, no view may reach most of a slice.
        self._typical = np.float32(sizes[len(sizes) // 2] if len(sizes) else 1)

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
