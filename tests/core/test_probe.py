import numpy as np
import pytest
from common import half_turn
from scipy import integrate, special

from tomodsm import reconstruct
from tomodsm.core.probe import Probe, response, spectrum
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Blob, disc


def smooth_probe(r, width, alpha):
    """Return the twice differentiable probe of the paper's appendix, scaled to 1 on its top.

    Lengths are in the paper's unit, the side of the domain, so `width` is below 1. A quintic
    joins top and tail over the last `width ** 2` before `width`.
    """
    s = np.clip((r - width) / width**2 + 1, 0, 1)
    slope, curvature = -alpha * width, alpha * (alpha + 1) * width**2
    blend = s**3 * (1 - s) * (slope * (3 * s - 4) + curvature * (1 - s) / 2)
    return np.maximum(r / width, 1) ** -alpha + blend


def quadrature(argument, alpha, dimensions):
    r = np.linspace(1, 3000, 1_500_001)
    wave = special.j0 if dimensions == 2 else lambda x: np.sinc(x / np.pi)
    top = integrate.quad(lambda s: wave(argument * s) * s ** (dimensions - 1), 0, 1)[0]
    tail = integrate.simpson(wave(argument * r) * r ** (dimensions - 1 - alpha), x=r)
    return (top + tail) / (1 / dimensions + 1 / (alpha - dimensions))


@pytest.mark.parametrize(("dimensions", "alpha"), [(2, 2.5), (2, 3), (2, 4.7), (2, 30), (3, 4), (3, 6.5)])
def test_spectrum_matches_quadrature(dimensions, alpha):
    arguments = np.array([0.1, 1, 3, 11])
    expected = [quadrature(argument, alpha, dimensions) for argument in arguments]
    np.testing.assert_allclose(spectrum(arguments, alpha, dimensions), expected, atol=5e-5)


def test_spectrum_matches_the_papers_closed_forms():
    arguments = np.array([0, 0.5, 1, 2, 3])
    np.testing.assert_allclose(spectrum(arguments, 3, 2), [1, 0.6978, 0.4566, 0.1402, -0.0010], atol=1e-4)
    np.testing.assert_allclose(spectrum(arguments, 4, 3), [1, 0.7304, 0.5098, 0.2037, 0.0454], atol=1e-4)


@pytest.mark.parametrize("probe", [Probe(0.5, 0.4, 8), Probe(0.3, 1, 3), Probe(0.8, 2, 5)])
@pytest.mark.parametrize("length", [256, 512])
def test_kernel_matches_quadrature_out_to_its_tail(probe, length):
    taps = np.fft.ifft(response(probe, length)).real
    frequency = np.linspace(0, np.sqrt(0.5), 200_001) ** 2
    gain = frequency ** (2 * probe.gamma) * probe.window(frequency)
    for lag in (0, 1, 2, 7, 40, length // 2 - 1):
        expected = 2 * integrate.simpson(gain * np.cos(2 * np.pi * frequency * lag), x=frequency)
        assert taps[lag] == pytest.approx(expected, rel=2e-3, abs=1e-6)


def test_smooth_probe_is_twice_differentiable_and_matches_the_flat_top():
    h, step = 0.1, 1e-6
    for joint in (h - h * h, h):
        left, right = (smooth_probe(joint + side * step * np.arange(3), h, 3) for side in (-1, 1))
        assert (left[0] - left[1]) / step == pytest.approx((right[1] - right[0]) / step, abs=0.01)
        assert np.diff(left, 2)[0] / step**2 == pytest.approx(np.diff(right, 2)[0] / step**2, abs=30)
    h = 0.005  # The paper's, in sides of its domain.
    r = np.linspace(0, h, 200_001)
    for argument in (0, 1, 3):
        change = integrate.simpson((smooth_probe(r, h, 3) - 1) * special.j0(argument * r / h) * r, x=r)
        assert 0 < abs(change) / (1.5 * h**2) < 1e-5


def test_filtered_route_equals_the_duality_product_in_2d():
    """<u, probe> = integral of u (-Laplacian)^gamma probe, with u = f * 1/r, all sampled in the plane."""
    size, gamma, width, alpha, fine, n = 48, 0.4, 3.0, 4.0, 2, 1536
    phantom = [(1, Blob(0.2, 0.1, 0.16)), (0.7, Blob(-0.3, -0.25, 0.12))]
    x = (np.arange(n) - (n - 1) / 2) / fine
    lag = np.hypot(*np.meshgrid(*[np.fft.fftfreq(n, fine / n)] * 2))
    green = np.where(lag > 0, 1 / np.maximum(lag, 1e-9), 3.9 * fine)  # 3.9 corrects the lattice sum at the pole.
    frequency = np.hypot(np.fft.fftfreq(n)[:, None], np.fft.rfftfreq(n))
    sobolev_probe = frequency ** (2 * gamma) * np.fft.rfft2(np.maximum(lag / width, 1) ** -alpha)

    def product(shapes):
        f = sum(value * shape.value(x / (size / 2), -x[:, None] / (size / 2)) for value, shape in shapes)
        result = np.fft.irfft2(np.fft.rfft2(f) * np.fft.rfft2(green) * sobolev_probe)
        middle = slice((n - size * fine) // 2, (n + size * fine) // 2)
        return result[middle, middle].reshape(size, fine, size, fine).mean((1, 3))

    angles = half_turn(120)
    data = phantoms.sinogram(phantom, angles, size, 64)
    ours = reconstruct(data, angles, shape=size, gamma=gamma, width=width, alpha=alpha, support="disc")
    direct = product(phantom) / product([(1, disc(0, 0, 1))])
    assert phantoms.error(ours[ours != 0], direct[ours != 0]) < 0.015
    other = reconstruct(data, angles, shape=size, gamma=0.45, width=width, alpha=alpha, support="disc")
    assert phantoms.error(other[ours != 0], direct[ours != 0]) > 0.05
