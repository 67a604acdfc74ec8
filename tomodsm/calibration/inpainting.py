"""How far the rays through metal are inpainted, where the fit leaves streaks.

The fit cannot undo a detector's blur at the metal's edge, nor a floor of scatter. Inpainting loses what only those rays
saw. So the two are mixed, with the weight that leaves the rest of the trial volume flattest.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomodsm.axes import Sinograms, Volume
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.metal import Metal, trial_volume, usual_in
from tomodsm.preparation.response import Response, bridged, inpainted, shadow_of, without_cupping, without_metal

# Limits:
_WEIGHTS = np.linspace(1, 0, 11)  # Of the fit. Of two that are as good, the first is taken.
_SLICES = 8  # In which flatness is judged.
# Empirical:
_STREAKS = 0.25  # Of the usual density. What is so near to that, or to air, is taken for it.
_BLUR = 1.5  # Pixels of the trial. With less, noise would decide.
_POWER = 0.4  # Of the slopes. Below 1, a smeared edge costs more than a sharp one.
_HANDICAP = 0.1  # Of inpainting, which lowers the noise by about half of this even where it does harm.


def taking_all_metal(coarse: CoarseScan, metal: Metal, response: Response) -> Response:
    """Return the same correction, split so that its terms leave none of the metal. The fit is blind to that."""
    paths = metal.line_integrals(coarse.views)
    rest, _ = without_metal(without_cupping(coarse.values, response), paths, response)
    excess = rest - bridged(rest, shadow_of(paths, response))
    left = float(np.sum(excess * paths, dtype=float) / np.sum(paths * paths, dtype=float))
    weights = response.metal[0] - left * response.metal_range, *response.metal[1:]
    return replace(response, metal=weights, metal_gain=response.metal_gain + left)


def find_inpainting(coarse: CoarseScan, metal: Metal, response: Response) -> tuple[float, Volume]:
    """Return the fit's weight, and the trial volume without the metal that inpainting goes by."""
    paths = metal.line_integrals(coarse.views)
    shadow = shadow_of(paths, response)
    rest, _ = without_metal(without_cupping(coarse.values, response), paths, response)

    def volume_of(values: Sinograms) -> Volume:
        return trial_volume(replace(coarse, values=values), metal.workers)

    fitted, plain = volume_of(rest), volume_of(bridged(rest, shadow))
    trial = plain + np.float32(_best_weight(fitted, plain, metal)) * (fitted - plain)
    trial = np.where(metal.excess > 0, fitted, _flattened(trial))  # The fit knows best what is inside the metal.
    mended = volume_of(inpainted(rest, shadow, metal.line_integrals(coarse.views, trial)))
    return _best_weight(fitted, mended, metal), trial


def _best_weight(fitted: Volume, other: Volume, metal: Metal) -> float:
    """Return that of the first in the mixture that is flattest beside the metal."""
    slices = metal.richest_slices(_SLICES)
    beside = ndimage.maximum_filter(metal.excess[slices], 2 * round(2 * _BLUR) + 1, axes=(1, 2)) == 0
    smooth = (ndimage.gaussian_filter(each[slices], _BLUR, axes=(1, 2)) for each in (fitted, other))
    first, second = (np.array(np.gradient(each, axis=(1, 2)))[:, beside] for each in smooth)

    def cost(weight: float) -> float:
        slopes = np.hypot(*(second + weight * (first - second)))
        return float(np.mean(slopes**_POWER) ** (1 / _POWER)) * (1 + _HANDICAP * (1 - weight))

    return round(float(min(_WEIGHTS, key=cost)), 1)


def _flattened(volume: Volume) -> Volume:
    usual = usual_in(volume)
    flat = np.where(np.abs(volume - usual) < _STREAKS * usual, np.float32(usual), volume)
    return flat * (flat > _STREAKS * usual)
