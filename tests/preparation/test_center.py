import numpy as np
import pytest
from common import degrees

from tomodsm import FanBeam, ParallelBeam
from tomodsm.examples import phantoms
from tomodsm.pipeline import find_center

FAN = {"source_origin": 400, "origin_detector": 100}


@pytest.mark.parametrize(
    ("beam", "size"),
    [
        (ParallelBeam(degrees(90, -90, -2), center=45.3), 80),
        (ParallelBeam(degrees(0, 180, 2), center=66.5), 200),
        (ParallelBeam(np.arange(200) * np.pi * (np.sqrt(5) - 1) / 2, center=60.6), 100),
        (ParallelBeam(degrees(0, 180, 12), center=60.6), 100),
        (ParallelBeam(degrees(0, 100, 1), center=60.6), 100),
        (ParallelBeam(degrees(0, 360, 2), center=20.6), 200),
        (ParallelBeam(degrees(0, 361, 2), center=110.2), 200),
        (FanBeam(degrees(0, 360, 2), center=60.6, **FAN), 100),
        (FanBeam(degrees(0, 360, 2), center=20.6, **FAN), 190),
    ],
    ids=["descending", "truncated", "golden", "sparse", "limited", "offset left", "offset right", "fan", "offset fan"],
)
def test_the_centre_is_found_to_half_a_pixel(beam, size):
    data = phantoms.sinogram(phantoms.grains(), beam, size, 128, oversample=1)
    stack = [phantoms.noisy(data, "gaussian", 0.03), np.random.default_rng(0).standard_normal(data.shape)]
    assert find_center(stack, beam) == pytest.approx(beam.center, abs=0.5)


def test_no_object_means_no_guess():
    with pytest.raises(ValueError, match="give --center"):
        find_center(np.random.default_rng(0).standard_normal((90, 64)), degrees(0, 180, 2))
