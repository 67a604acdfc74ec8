import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, half_turn

from tomodsm import PAPER, FanBeam, ParallelBeam, noise_map, reconstruct
from tomodsm.examples import phantoms

SIZE = 48
UNEVEN = 0.2 + np.sin(np.linspace(0, np.pi, SIZE)) ** 2


@pytest.mark.parametrize(
    ("beam", "sigma", "settings"),
    [
        (half_turn(90), 0.5, SHARP),
        (half_turn(12), 0.5, PAPER),
        (degrees(0, 100, 1), 0.5, PAPER),
        (degrees(0, 100, 1), UNEVEN, SHARP),
        (ParallelBeam(degrees(0, 360, 4), center=8.3, pixel_size=2), 0.5, SHARP),
        (FanBeam(degrees(0, 140, 2), source_origin=90, origin_detector=30), UNEVEN, PAPER),
        (ParallelBeam(degrees(0, 360, 8), attenuation=0.04), 0.5, PAPER),
    ],
    ids=["full", "sparse", "limited", "uneven noise", "offset", "limited fan", "attenuated"],
)
def test_the_noise_map_agrees_with_500_scans(beam, sigma, settings):
    clean = phantoms.sinogram(LOPSIDED, beam, 40, SIZE)
    scans = clean + sigma * np.random.default_rng(0).standard_normal((500, *clean.shape))
    options = {"shape": 32, "settings": settings, "support": "disc" if settings is SHARP else "square"}
    seen, predicted = reconstruct(scans, beam, **options).std(0), noise_map(beam, sigma, columns=SIZE, **options)
    np.testing.assert_array_equal(predicted > 0, seen > 0)
    ratio = predicted[seen > 0] / seen[seen > 0]
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    assert np.quantile(np.abs(ratio - 1), 0.99) < 0.1  # 500 scans give each pixel's own figure to 3%.


def test_a_sinogram_settles_what_is_automatic():
    angles = half_turn(90)
    data = phantoms.noisy(phantoms.sinogram(LOPSIDED, angles, SIZE), "gaussian", 0.05)
    np.testing.assert_array_equal(noise_map(angles, 1, sinogram=data) > 0, reconstruct(data, angles) != 0)


@pytest.mark.parametrize(
    ("sigma", "options", "message"),
    [
        (1, {"columns": 9}, r"settings from tune\(\)"),
        (1, {"settings": PAPER}, "columns must be"),
        (-1, {"columns": 9}, "sigma must not be negative"),
        (np.ones((2, 9)), {"settings": PAPER}, r"broadcast to \(5, 9\)"),
        (1, {"columns": 9, "refine": 2}, "refine must be 0"),
    ],
)
def test_what_cannot_be_predicted_is_refused(sigma, options, message):
    with pytest.raises(ValueError, match=message):
        noise_map(half_turn(5), sigma, **options)
