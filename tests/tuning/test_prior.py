import pytest
from common import LOPSIDED, counted, degrees, half_turn, surveyed
from scipy.ndimage import gaussian_filter1d

from tomodsm import Settings
from tomodsm.examples import phantoms
from tomodsm.tuning.prior import choose_prior

DENSE = half_turn(360)


def weight(angles=DENSE, photons=1e3, blur=0.01):
    data = gaussian_filter1d(counted(phantoms.sinogram(LOPSIDED, angles, 128) / 80, photons), blur)
    return choose_prior(surveyed(data, angles), Settings()).weight


def test_the_weight_grows_with_the_noise_and_with_what_is_missing():
    assert weight(photons=1e5) < weight() < weight(photons=100)
    assert weight(photons=1e5) < min(weight(half_turn(20), 1e5), weight(degrees(0, 100, 0.5), 1e5))


def test_blurred_noise_is_still_noise():
    assert weight(photons=100, blur=1) == pytest.approx(weight(photons=100), rel=0.4)
