"""The convolution `w (k * g)`, without wrap-around."""

from dataclasses import dataclass

from tomodsm.axes import Array, Indices, PerFrequency, Sinogram
from tomodsm.core.probe import Probe, response
from tomodsm.numerics import fft


@dataclass(frozen=True, eq=False)
class Filtering:
    """All that gives the filtered views. A back end may do that itself, a few views at a time."""

    measured: Array  # (view, column)
    source: Indices  # For each filtered view, the measured one that it is made from.
    response: PerFrequency
    first: int  # The measured column at which the filtered views begin. It may be off the detector.
    weights: Array  # (filtered view, 1 or column)

    @classmethod
    def of(
        cls, views: Sinogram, source: Indices, probe: Probe, wanted: range, weights: Sinogram, attenuation: float = 0.0
    ) -> "Filtering":
        """For the `wanted` columns, which may go beyond the views' own."""
        first, columns = wanted.start, views.shape[1]
        length = fft.fast_length(max(2 * (columns - first), 2 * (first + len(wanted)), columns, len(wanted)))
        return cls(views, source, response(probe, length, attenuation), first, weights)

    def write_to(self, out: Sinogram) -> None:
        views = self.measured if len(self.source) == len(self.measured) else self.measured[self.source]
        fft.convolve(views, self.response, out, self.first, self.weights)
