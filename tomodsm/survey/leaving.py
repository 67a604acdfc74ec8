"""How far beyond the field of view the object goes at the most, however few views show it."""

import numpy as np

from tomodsm.axes import Sinogram
from tomodsm.core.padding import end_band, overhang
from tomodsm.core.views import is_offset
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.air import Air
from tomodsm.survey.noise import Noise

# Empirical:
_SECTORS = 48  # Ranges of views that are averaged, so that a faint part shows above the noise.
_SOLID = 0.1  # Of the peak line integral. An end that holds less counts for less, since a wrong flat may explain it.
_FAINTEST = 0.01  # Of the same. Glow and scatter leave up to so much in air.


def farthest_overhang(sinogram: Sinogram, scan: ScanGeometry, noise: Noise, air: Air) -> float:
    """Return it in columns. It grows from zero with what the detector's ends hold."""
    band = end_band(scan.columns)
    order = np.argsort(scan.angles % (2 * np.pi), kind="stable")
    starts = np.linspace(0, len(order), min(_SECTORS, len(order)), endpoint=False).astype(int)
    sizes = np.diff(starts, append=len(order))
    views = np.zeros((len(starts), scan.columns), np.float32)
    for end in (np.s_[:band], np.s_[-band:]):
        views[:, end] = np.add.reduceat(sinogram[order, end], starts) / sizes[:, None]
    values, lengths = overhang(views, np.hypot(noise.in_air / np.sqrt(sizes.min()), air.stripes))
    lengths *= np.clip((np.abs(values) / (air.peak or 1) - _FAINTEST) / _SOLID, 0, 1)
    return float((lengths[int(scan.left_is_near)] if is_offset(scan) else lengths).max())
