"""The automatic choices under afterglow, with texture in too few views, and on padded views."""

import numpy as np
import pytest
import samples
from common import LOPSIDED, counted, half_turn, radii, surveyed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, gaussian_filter1d, shift, zoom
from scipy.signal import lfilter

import tomodsm
from tomodsm import ParallelBeam, reconstruct
from tomodsm.examples import phantoms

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


@pytest.mark.parametrize("scan", [(0.9, 0, 240, 300, 0.25), (1.5, 0, 160, 500, 0.1)])
def test_the_probe_is_near_the_best_and_refinement_is_no_worse(scan):
    error = error_on(*scan)
    assert error() < 1.1 * min(error(width=width, alpha=6) for width in WIDTHS)
    assert error(refine=15) < 1.05 * error()


@pytest.mark.parametrize(("views", "photons"), [(160, 5000), (50, 800)])
def test_refinement_serves_a_smooth_region_within_strong_texture(views, photons):
    """One pass takes the texture beyond the view for signal, and smooths too little. The manual has that limit."""
    error = error_on(1.6, 900, views, photons, 0)
    best = min(error(width=width, alpha=6) for width in WIDTHS)
    assert error(refine=15) < best
    assert error() < 2 * best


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


def between_views(kind, paths_at, angles):
    """Return a scan whose views differ, or are alike, for a reason other than the object and its noise."""
    rng, data = np.random.default_rng(0), counted(paths_at(angles), 150)
    if kind == "interpolated":
        return zoom(counted(paths_at(angles[::2]), 150), (len(angles) / len(angles[::2]), 1), order=1)
    if kind == "smoothed":
        return gaussian_filter1d(data, 0.8, axis=0, mode="nearest")
    if kind == "flicker":
        return counted(paths_at(angles), 1e5) + rng.normal(0, 0.1, (len(angles), 1))
    if kind == "stripes":
        return counted(paths_at(angles), 1e3) + rng.normal(0, 0.01, data.shape[1])
    moves = rng.normal(0, 0.4, len(angles)) if kind == "play" else (-1.0) ** np.arange(len(angles))
    moved = [shift(view, by, mode="nearest") for view, by in zip(paths_at(angles), moves, strict=True)]
    return counted(np.array(moved), 3000)


@pytest.mark.parametrize("kind", ["interpolated", "smoothed", "flicker", "stripes", "play", "zigzag"])
def test_the_probe_holds_whatever_makes_views_alike_or_unlike(kind, recwarn):
    angles, truth = half_turn(161), phantoms.image(LOPSIDED, 128) / 80
    data = between_views(kind, lambda some: phantoms.sinogram(LOPSIDED, some, 128) / 80, angles)

    def error(**changes):
        return np.linalg.norm((reconstruct(data, angles, **changes) - truth)[truth > 0])

    assert error() < 1.15 * min(error(width=width, alpha=6) for width in WIDTHS)


@pytest.mark.parametrize("views", [12, 17])
@pytest.mark.parametrize("photons", [100, 1e4])
def test_the_probe_holds_with_a_dozen_views(views, photons):
    angles, truth = half_turn(views), phantoms.image(LOPSIDED, 128) / 80
    data = counted(phantoms.sinogram(LOPSIDED, angles, 128) / 80, photons)

    def error(**changes):
        return np.linalg.norm((reconstruct(data, angles, **changes) - truth)[truth > 0])

    assert error() < 1.15 * min(error(width=width, alpha=6) for width in (*WIDTHS, 8))
