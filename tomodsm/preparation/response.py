"""What a tube and a detector make of a ray, as the few numbers that undo it.

T' = (T - sum of s[j] * blur[j](T)) / (1 - sum of s[j])     scatter, in the transmission T
p' = p + c2 p^2 + c3 p^3                                    beam hardening, in p = -log T'
p" = p' + sum of w[k] * term[k](p', m) + gain * m           metal, with m its own line integral

As far as that fit is not trusted, the metal's shadow is inpainted before `gain * m` puts the metal back.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tomodsm.axes import AnyShape, Array, Sinograms
from tomodsm.numerics.arrays import block_means, interpolated
from tomodsm.survey.repair import repair

# Limits:
SCATTER_WIDTHS = 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2  # Gaussians' standard deviations, over the frame's longer side.
_SCATTER_PIXELS = 64  # Along that side, where the blurs are made.
_LEAST_DIRECT = 0.1  # Of a ray's counts. Taking more away as scatter would leave only noise.
IN_METAL = 0.02  # Of the thickest metal. Less may be its blur.
METAL_TERMS = 6
# Empirical:
_CALM = 3  # Columns. With fewer, an opaque rod in a measured scan gave fine streaks.
_PENUMBRA = 1  # Columns of the trial, by which a detector's blur widens the metal's shadow.


@dataclass(frozen=True)
class Response:
    scatter: tuple[float, ...] = ()  # The share of the light that is spread by each of the `SCATTER_WIDTHS`.
    hardening: tuple[float, ...] = ()  # The coefficients of p, p squared and so on.
    hardening_range: float = math.inf  # The polynomial was fitted up to this p, and goes on as a straight line.
    metal: tuple[float, ...] = ()  # The weights of the terms in `without_metal`.
    metal_range: float = 1.0  # The same for m.
    metal_gain: float = 0.0  # Those terms take the metal away, and this times m puts it back as bright as it was.
    metal_trust: float = 1.0  # The fit's weight in the metal's shadow. Inpainting has the rest.
    starved: float = math.inf  # A ray through metal with a greater p has next to no photons.
    gain: float = 1.0  # Of the result. It keeps the mean grey level.

    @property
    def longest_gain(self) -> float:
        """What a fitted polynomial multiplies the longest paths by."""
        top = self.hardening_range
        return float(polynomial(np.array(top), self.hardening)) / top if top < math.inf else 1.0


def blurs(transmission: Sinograms) -> tuple[Array, int]:
    """Return the frames under each of the `SCATTER_WIDTHS`, as (width, row, view, column), and their binning."""
    rows, _, columns = transmission.shape
    factor = min(math.ceil(max(rows, columns) / _SCATTER_PIXELS), columns)
    small = block_means(transmission.swapaxes(0, 1), min(factor, rows), factor).swapaxes(0, 1)
    sigmas = np.multiply(SCATTER_WIDTHS, max(rows, columns) / factor)
    return np.array([ndimage.gaussian_filter(small, sigma, mode="nearest", axes=(0, 2)) for sigma in sigmas]), factor


def scattered_light(transmission: Sinograms, shares: tuple[float, ...]) -> Sinograms:
    """Return the part of whole frames' transmission that was scattered."""
    rows, _, columns = transmission.shape
    blurred, factor = blurs(transmission)
    light = np.einsum("w,wrvc->rvc", np.array(shares, np.float32), blurred)
    return interpolated(interpolated(light, 2, np.arange(columns), factor), 0, np.arange(rows), factor)


def without_scatter(transmission: AnyShape, light: AnyShape, shares: tuple[float, ...]) -> AnyShape:
    """Return the line integrals of what is left without the scattered `light`.

    Where most light is scatter, taking it away would multiply the noise. So there nearby rays give its share.
    """
    share = np.minimum(light / transmission, 1 - _LEAST_DIRECT)
    nearby = ndimage.gaussian_filter1d(share, _CALM, mode="nearest")
    share += (nearby - share) * np.minimum(np.minimum(share, nearby) * 2, 1) ** 2
    return np.log(np.float32(1 - sum(shares)) / (transmission * (1 - share)))


def polynomial(paths: AnyShape, coefficients: tuple[float, ...], fitted_range: float = math.inf) -> AnyShape:
    """Return `c1 p + c2 p^2 + ...`, continued by its tangent beyond the fitted range."""
    within = np.minimum(paths, np.float32(fitted_range))
    result = within * np.polyval(np.array(coefficients[::-1], np.float32), within)
    if fitted_range < math.inf:
        slope = np.polyval(np.polyder([*coefficients[::-1], 0]), fitted_range)
        result += np.float32(slope) * (paths - within)
    return result


def without_cupping(paths: Sinograms, response: Response) -> Sinograms:
    """Return the line integrals of whole frames without scatter and beam hardening."""
    if response.scatter:
        transmission = np.exp(-paths)
        paths = without_scatter(transmission, scattered_light(transmission, response.scatter), response.scatter)
    return polynomial(paths, response.hardening, response.hardening_range) if response.hardening else paths


def without_metal(paths: Sinograms, metal: Sinograms, response: Response) -> tuple[Sinograms, Sinograms]:
    """Return the line integrals of the rest of the sample, and which were interpolated because metal starved them."""
    thickness = metal / np.float32(response.metal_range)
    within = np.minimum(thickness, 1)
    thin, thick = -np.expm1(-10 * within), -np.expm1(-3 * within)  # The first of the metal uses up the soft rays.
    terms = thickness, within**2, thin, thick, paths * thin, paths * within
    rest = paths + sum(np.float32(weight) * term for weight, term in zip(response.metal, terms, strict=True))
    is_starved = (paths > response.starved) & (thickness > IN_METAL)
    return bridged(rest, is_starved), is_starved


def shadow_of(metal: Sinograms, response: Response, binning: int = 1) -> Sinograms:
    """Return which rays the metal spoils. So many columns make one of the trial's."""
    return ndimage.maximum_filter1d(metal > IN_METAL * response.metal_range, 2 * _PENUMBRA * binning + 1)


def bridged(paths: Sinograms, hidden: Sinograms) -> Sinograms:
    """Return line integrals whose hidden ones are interpolated along the rows."""
    if hidden.any():
        paths = np.where(hidden, np.float32("nan"), paths).copy()
        repair(paths.reshape(-1, paths.shape[-1]))
    return paths


def inpainted(paths: Sinograms, hidden: Sinograms, trial: Sinograms) -> Sinograms:
    """Interpolate only what a trial volume's line integrals lack, which keeps the edges (Meyer et al. 2010)."""
    return trial + bridged(paths - trial, hidden)
