import numpy as np
import pytest
from common import LOPSIDED, counted, degrees, half_turn, surveyed
from scipy.ndimage import gaussian_filter1d

from tomodsm.examples import phantoms
from tomodsm.survey.noise import ViewDifferences

RNG = np.random.default_rng(0)
ANGLES = {
    "even": half_turn(360),
    "uneven": RNG.uniform(0, np.pi, 360),
    "two arcs": np.r_[degrees(0, 60, 0.5), degrees(100, 160, 0.5)],
    "repeated": half_turn(120).repeat(3),
}


@pytest.mark.parametrize("name", ANGLES)
def test_differences_cancel_a_smooth_object_and_keep_the_size_of_noise(name):
    angles = ANGLES[name]
    differences = ViewDifferences.of(angles, 8, 100)
    assert np.abs(differences(np.cos(3 * angles[:, None] + np.arange(4)).astype(np.float32))).max() < 1e-4
    assert differences(RNG.standard_normal((len(angles), 500), np.float32)).std() == pytest.approx(1, abs=0.02)


def test_photon_noise_is_greater_behind_the_object():
    noise = surveyed(counted(phantoms.sinogram(LOPSIDED, ANGLES["even"], 160) / 50, 1000), ANGLES["even"]).noise
    np.testing.assert_allclose(noise.sigmas, np.sqrt(np.exp(noise.levels) / 1000), rtol=0.25)
    assert noise.in_air == pytest.approx(1000**-0.5, rel=0.1)


@pytest.mark.parametrize("blur", [0.01, 0.7, 1.5])
def test_the_scatter_of_a_band_follows_the_blur(blur):
    data = gaussian_filter1d(RNG.standard_normal((360, 320)), blur, mode="wrap")
    assert surveyed(data, ANGLES["even"]).noise.of_band(8) == pytest.approx(data.reshape(-1, 8).mean(1).std(), rel=0.12)
