"""The numerator for a cone: weigh each ray, and filter along the detector's rows (Feldkamp, Davis and Kress 1984).

A line that was measured from both ends is shared between its two rays. The shares fade toward the ends of each
measured arc (Parker 1982), and of a detector that is offset (Wang 2002). One rule gives both, for any angles.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy.fft

from tomodsm.axes import AnyShape, Indices, PerColumn, PerFrequency, PerView, Sinogram
from tomodsm.core.filtering import Filtering
from tomodsm.core.padding import WIDEST_OBJECT, padded
from tomodsm.core.probe import Probe
from tomodsm.core.rebinning import smoothstep
from tomodsm.core.views import is_offset, widens_field
from tomodsm.core.weights import Circle, view_weights
from tomodsm.geometry import Cone, ScanGeometry

_MARGIN = 3  # Columns beyond the farthest voxel's middle, for its footprint.
# Empirical:
_FADE = math.radians(20)  # The weights are filtered with the data, so they must change slowly along a view.
_IN_A_GAP = 0.01  # The trust in a view that is repeated into a gap, against 1 for a measured one.
_SLOPE_STEP = math.radians(3)  # Over which the shares' slope is taken, so that a sudden change is spread out.
_LEAST_BLEND = 16  # Columns over which the trust in an offset detector rises.


class ConeFilter:
    """For voxels within `reach` of the axis. `filtered` is the geometry of the result."""

    def __init__(self, cone: Cone, taper: float, reach: float, voxel: float) -> None:
        scan = cone.scan
        circle = Circle.of(cone.scan.angles, 2 * np.pi)
        self._cone = cone
        self._margin = math.ceil((WIDEST_OBJECT - 1) * scan.columns / 2)
        self._columns = np.arange(-self._margin, scan.columns + self._margin)  # Those of a view that is continued.
        self._source, angles, arcs = view_weights(scan.angles, taper, 2 * np.pi)
        # `arcs` allows for how far each view is seen, and adds up to pi on a full turn.
        arcs = 2 * arcs[:, None] / np.maximum(_along_orbit(circle, angles[:, None], taper)[0], 1e-9)
        self._weights = (arcs * _shares(scan, circle, angles, self._columns, taper)).astype(np.float32)

        apart = max(circle.step, _SLOPE_STEP)
        columns = np.arange(scan.columns)
        after, before = (_shares(scan, circle, angles + turn, columns, taper) for turn in (apart, -apart))
        slopes = arcs * (after - before) / (2 * apart) * scan.divergence / cone.row_pitch
        self._fading = np.flatnonzero(slopes.any(axis=1))
        self._slopes = slopes[self._fading].astype(np.float32)

        footprint = _MARGIN * max(voxel, 1) / (1 - reach * scan.divergence)
        half = float(scan.column(np.array(reach))) - scan.center + footprint
        self._wanted = range(math.floor(scan.center - half), math.ceil(scan.center + half) + 1)
        center = scan.center - self._wanted.start
        self.filtered = replace(cone, scan=replace(scan, angles=angles, columns=len(self._wanted), center=center))

    @property
    def needs_neighbours(self) -> bool:
        return bool(len(self._fading))

    def __call__(self, sinogram: Sinogram, row: float, noise: float, probe: Probe) -> Sinogram:
        """Return one detector row, weighted and filtered. `noise` is that of a ray in air."""
        views, margin = padded(sinogram, noise)
        columns = slice(self._margin - margin, self._margin + sinogram.shape[1] + margin)
        views = views[self._source] * self._weights[:, columns]
        views *= self._cone.cosines(row, self._columns[columns])
        wanted = range(self._wanted.start + margin, self._wanted.stop + margin)
        out = np.empty((len(views), len(wanted)), np.float32)
        Filtering.of(views, np.arange(len(views)), probe, wanted, np.ones((len(views), 1), np.float32)).write_to(out)
        return out

    def correct(self, filtered: Sinogram, below: Sinogram, above: Sinogram, row: int, probe: Probe) -> None:
        """Take from a filtered row the shading that a short scan leaves away from the middle plane.

        Rays that rise by `s` meet a wave (k_u, k_z) from two angles that miss being opposite by `2 s k_z / k_u`. Their
        shares then miss 1 by that times their slope. Under the ramp, this is the Hilbert transform of the rise from
        row to row. It is right to first order in `s`.
        """
        source = self._source[self._fading]
        columns = np.arange(below.shape[1])
        rise = (above[source] - below[source]) * self._slopes
        rise *= self._cone.cosines(row, columns) * np.float32(self._cone.height(row) / 2)
        length = scipy.fft.next_fast_len(2 * (len(columns) + len(self._wanted)), real=True)
        spectra = scipy.fft.rfft(rise, length)
        spectra *= hilbert(probe, length)
        filtered[self._fading] -= scipy.fft.irfft(spectra, length).take(self._wanted, axis=1, mode="wrap")


@lru_cache(maxsize=4)
def hilbert(probe: Probe, length: int) -> PerFrequency:
    """Return the Hilbert transform over 2 pi, under the probe's window, at each frequency of a real FFT."""
    lags = np.round(np.fft.fftfreq(length, 1 / length))
    taps = np.divide(1, np.pi**2 * lags, out=np.zeros(length), where=lags % 2 == 1)
    return (np.fft.rfft(taps) * probe.window(np.fft.rfftfreq(length))).astype(np.complex64)


def _shares(scan: ScanGeometry, circle: Circle, angles: PerView, columns: Indices, taper: float) -> Sinogram:
    """Return each ray's share of its line. The line's other ray is in the mirror-image column."""
    here, mirrored = np.ones((2, len(columns)))
    # With a gap, lines beyond the overlap are missing in part. Unless the field is much wider, a guess does less harm.
    if is_offset(scan) and (widens_field(scan) or not circle.gap.any()):
        here, mirrored = (along_detector(scan, each) for each in (columns, 2 * scan.center - columns))
    seen, trust = _along_orbit(circle, angles[:, None], taper)
    other_seen, other_trust = _along_orbit(circle, angles[:, None] + np.pi + 2 * scan.rays(columns)[0], taper)
    trust, other_trust = trust * here, other_trust * mirrored
    line_seen = np.minimum(seen + other_seen * (mirrored > 0), 1)
    return line_seen * trust / np.maximum(trust + other_trust, 1e-30)


def along_detector(scan: ScanGeometry, columns: PerColumn) -> PerColumn:
    """Return the trust in each column, which rises from the end that is nearer the axis.

    Unequal shares let more noise through, so where the offset is slight they are kept to near that end.
    """
    near, far = sorted([scan.center + 0.5, scan.columns - 0.5 - scan.center])
    inside = columns + 0.5 if scan.left_is_near else scan.columns - 0.5 - columns
    return smoothstep(inside / min(max(2 * near * (1 - near / far), _LEAST_BLEND), 2 * near))


def _along_orbit(circle: Circle, angles: AnyShape, taper: float) -> tuple[AnyShape, AnyShape]:
    """Return how far the source counts as having been at these angles, and the trust in it there."""
    seen, trust = np.ones((2, *angles.shape))
    for start, width in zip(circle.angles[circle.gap], circle.spacing[circle.gap], strict=True):
        onward = (angles - start) % (2 * np.pi)
        reach = min(max(taper, circle.step), width)
        tapers = np.maximum(1 - onward / reach, 0) + np.maximum(1 - (width - onward) / reach, 0)
        in_gap = onward < width
        from_gap = np.minimum(onward - width, 2 * np.pi - onward)
        seen = np.where(in_gap, tapers, seen)
        faded = smoothstep(from_gap / max(_FADE, 3 * circle.step)) + _IN_A_GAP
        trust = np.minimum(trust, np.where(in_gap, _IN_A_GAP * tapers, faded))
    return seen, trust
