"""The automatic choices under afterglow, with texture in too few views, and on padded views."""

import numpy as np
import pytest
import samples
from common import counted, half_turn, radii, surveyed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import tomodsm
from tomodsm import ParallelBeam, reconstruct

SIZE = 160


def rod(radius, grains):
    """Return a rod with a few inclusions, and strong, fine texture in its outer part."""
    rng = np.random.default_rng(3)
    far, turn = radius * np.sqrt(rng.uniform(0.3, 0.8, grains)), rng.uniform(0, 2 * np.pi, grains)
    texture = [samples.part(1, (r * np.cos(t), r * np.sin(t), 0), 0.02) for r, t in zip(far, turn, strict=True)]
    inclusions = [samples.part(0.4, (*rng.uniform(-0.35, 0.35, 2), 0), 0.06) for _ in range(10)]
    return np.array([samples.cylinder(0.5, radius), *inclusions, *texture])


def lagging(paths, photons, share):
    """Each frame keeps this share of the one before."""
    beam = np.exp(-counted(paths, photons))
    return -np.log(lfilter([1 - share], [1, -share], beam, axis=0, zi=share * beam[:1])[0])


WIDTHS = 0.5, 1, 1.4, 2, 2.8, 4, 5.6


def error_on(radius, grains, views, photons, afterglow):
    solid, angles = rod(radius, grains), half_turn(views)
    paths = gaussian_filter(samples.sinograms(solid, angles, SIZE, 1)[0], (0, 1), mode="nearest")
    scale = 1.5 / paths.max()
    truth, data = (
        gaussian_filter(scale * samples.volume(solid, SIZE, 1)[0], 1),
        lagging(scale * paths, photons, afterglow),
    )

    def error(**changes):
        miss = reconstruct(data, angles, **changes) - truth
        return np.linalg.norm((miss - gaussian_filter(miss, 12))[radii(SIZE) < 0.4 * SIZE])  # Truncation shifts levels.

    return error


@pytest.mark.parametrize("scan", [(0.9, 0, 240, 300, 0.25), (1.5, 0, 160, 500, 0.1), (1.6, 900, 50, 800, 0)])
def test_the_probe_is_near_the_best_and_refinement_is_no_worse(scan):
    error = error_on(*scan)
    assert error() < 1.1 * min(error(width=width, alpha=6) for width in WIDTHS)
    assert error(refine=15) < 1.05 * error()


def test_refinement_serves_a_smooth_region_within_strong_texture():
    """One pass takes the texture beyond the view for signal, and smooths too little. The manual has that limit."""
    error = error_on(1.6, 900, 160, 5000, 0)
    assert error(refine=15) < min(error(width=width, alpha=6) for width in WIDTHS)


@pytest.mark.parametrize("afterglow", [0, 0.1, 0.3])
def test_the_noise_that_reaches_a_slice_is_measured_under_afterglow(afterglow):
    """Afterglow keeps each pixel's sum over the views, so a dense scan's slice is as noisy as without it."""
    angles = half_turn(1500)
    spectrum = surveyed(lagging(np.zeros((1500, 64)), 1e4, afterglow), angles).spectrum
    assert np.average(spectrum.noise, weights=spectrum.bandwidth) == pytest.approx(1e-4, rel=0.1)


@settings(max_examples=12)
@given(
    left=st.integers(1, 60),
    right=st.integers(1, 60),
    radius=st.sampled_from([0.8, 1.6]),
    refine=st.sampled_from([0, 2]),
)
def test_padding_with_edge_values_changes_nothing(tomopy, left, right, radius, refine):
    angles = half_turn(60)
    data = counted(samples.sinograms(rod(radius, 0), angles, 64, 2) / 60)
    padded, center = np.pad(data, ((0, 0), (0, 0), (left, right)), "edge"), 31.5 + left
    plain = reconstruct(data, angles, refine=refine)
    np.testing.assert_array_equal(
        reconstruct(padded, ParallelBeam(angles, center=center), shape=64, refine=refine), plain
    )
    options = {"num_gridx": 64, "num_gridy": 64, "backend": "native", "refine": refine}
    in_tomopy = tomopy.recon(padded, angles, center, True, tomodsm.dsm, **options)
    np.testing.assert_allclose(in_tomopy, plain, atol=1e-3 * plain.max())
