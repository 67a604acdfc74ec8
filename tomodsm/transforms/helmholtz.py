"""The paper's exponential transform with mu = ik: a source from the field that it radiates."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Volume
from tomodsm.core.normalisation import NormalisationMap
from tomodsm.core.probe import Probe
from tomodsm.settings import DEFAULTS, Settings, changed, refuse_unused, warn_if_idle
from tomodsm.transforms.planes import SETTINGS_IN_3D
from tomodsm.transforms.solid_domain import Solid

_STENCIL = np.array([-1, 16, -30, 16, -1]) / 12  # The second derivative, to fourth order.
_WIDTHS = np.geomspace(0.2, 12, 40)  # Limit: the probes that are tried, in voxels.


def reconstruct_helmholtz(
    field: ArrayLike,
    wavenumber: float,
    *,
    voxel_size: float = 1.0,
    settings: Settings = DEFAULTS,
    **changes_to_settings: Any,
) -> Volume:
    """Recover a real source f from its field `u = f * exp(ikr) / r`, as `-(Laplacian + k^2) u / 4 pi`.

    Parameters
    ----------
    field
        u on a 3D grid that holds the source. For a complex source, pass `-1j * field` as well,
        to get its imaginary part.
    wavenumber
        k, in radians per unit of `voxel_size`.
    settings, **changes_to_settings
        As for `reconstruct_planes`, with `width` in voxels. An automatic support is the cube.

    Returns
    -------
    ndarray
        float32, of the field's shape. Its outer two layers are extrapolated.
    """
    from scipy import fft

    settings = changed(settings, changes_to_settings)
    refuse_unused(settings, SETTINGS_IN_3D, "a Helmholtz field")
    warn_if_idle(settings)
    u = checks.array("field", field, "3D", (3,), kinds="biufc")
    voxel = checks.positive("voxel_size", voxel_size)
    checks.finite("field", u)
    if min(u.shape) < 8:
        raise ValueError(f"field must have at least 8 voxels each way, got shape {u.shape}")
    wanted = f"from 0 to pi / voxel_size = {np.pi / voxel:g}, which is two voxels a wave"
    k = checks.number("wavenumber", wavenumber, wanted, -1e-300, np.pi / voxel) * voxel
    checks.fits(f"a field of shape {u.shape}", 200.0 * u.size, "crop or bin it")
    inside = Solid.given(settings.support, u.shape, 1).mask
    source = _source(u.real.astype(float), k)

    lengths = [fft.next_fast_len(side * 3 // 2, real=True) for side in u.shape]
    frequencies = np.ix_(*map(fft.fftfreq, lengths[:2]), fft.rfftfreq(lengths[2]))
    radial = np.sqrt(functools.reduce(np.add, (f**2 for f in frequencies)))
    lines = fft.rfftn(source, lengths)
    white = np.random.default_rng(0).standard_normal  # Shows what the stencil makes of noise, borders and all.
    probe = _probe(settings, lines, lambda: fft.rfftn(_source(white(u.shape), k), lengths), radial)
    # A back-projection over planes blurs by 1 / r, so the filter's power is 2 less than on a view.
    gains = np.maximum(radial, 0.4 / max(lengths)) ** (2 * probe.gamma - 2) * probe.window(radial)
    kept = tuple(map(slice, u.shape))
    volume, values = (
        fft.irfftn(gains * part, lengths)[kept].astype(np.float32) for part in (lines, fft.rfftn(inside, lengths))
    )
    NormalisationMap.on_mask(values, inside).divide(volume, source[inside].mean())
    return volume * inside / np.float32(voxel**2)


def _source(u: Volume, k: float) -> Volume:
    from scipy.ndimage import correlate1d

    total = k**2 * u + sum(correlate1d(u, _STENCIL, axis) for axis in range(3))
    return np.pad(total[2:-2, 2:-2, 2:-2], 2, "symmetric") / (-4 * np.pi)


def _probe(settings: Settings, lines: Volume, noise_lines: Callable[[], Volume], radial: Volume) -> Probe:
    gamma = 1.0 if settings.gamma == "auto" else settings.gamma
    alpha = 7.0 if settings.alpha == "auto" else settings.alpha
    if settings.width != "auto":
        return Probe(gamma, settings.width, alpha, 3)
    shells = (radial * 64).astype(int).ravel()
    power, noise = (np.bincount(shells, np.abs(part.ravel()) ** 2) for part in (lines, noise_lines()))
    # The highest frequencies hold only noise.
    noise = noise * power[36:].sum() / noise[36:].sum()
    signal = np.maximum(power - noise, 0) * (
        np.cumsum((power > 0) & (power < 2 * noise)) < 3
    )  # Until the noise has won.
    windows = np.array([Probe(gamma, width, alpha, 3).window((np.arange(len(power)) + 0.5) / 64) for width in _WIDTHS])
    best = _WIDTHS[np.argmin((1 - windows) ** 2 @ signal + windows**2 @ noise)]
    return Probe(gamma, float(best) * 2.0**-settings.sharpness, alpha, 3)
