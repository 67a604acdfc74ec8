import centers
import numpy as np
import pytest
from common import degrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scans import CENTER, DEGREES, LOGGED, exchange

from tomodsm import FanBeam, ParallelBeam, tune
from tomodsm.examples import phantoms
from tomodsm.pipeline import Setup, find_center, reconstruct_file

SEEDS = st.integers(0, 9999)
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


@settings(max_examples=150)
@given(st.sampled_from(list(centers.SCANS)), st.booleans(), st.sets(st.sampled_from(centers.FAULTS)), SEEDS)
@pytest.mark.doubts
def test_no_centre_is_a_pixel_off_without_a_notice(kind, truncated, faults, seed):
    error, noticed = centers.outcome(*centers.scan(kind, truncated, faults, seed))
    assert noticed or error < 1


@pytest.mark.parametrize("kind", ["half turn", "full turn", "fan, full turn", "fan, short scan"])
def test_ordinary_scans_need_no_notice(kind):
    scans = [centers.scan(kind, False, ["fading beam", "zingers"], seed) for seed in range(12)]
    well_lit = [(data, beam) for data, beam in scans if np.median(np.abs(np.diff(data))) < 0.02 * data[5].max()]
    assert len(well_lit) >= 3
    for error, noticed in (centers.outcome(*each) for each in well_lit):
        assert error < 0.5
        assert not noticed


@pytest.mark.doubts
def test_what_cannot_be_known_points_to_the_trial_slices(caplog):
    beam = ParallelBeam(degrees(0, 100, 1), center=70.2)
    find_center(phantoms.sinogram(phantoms.grains(), beam, 220, 128), beam)
    assert "is unsure" in caplog.text
    assert "`tomodsm center`" in caplog.text


def test_a_thin_sample_decides_the_centre_and_the_filter(tmp_path):
    rng, paths = np.random.default_rng(0), np.zeros((90, 300, 64))
    paths[:, 40:44] = LOGGED[:, -1:]
    counts = rng.poisson(1e4 * np.exp(-paths - rng.normal(0, 0.003, paths.shape[1:])))
    scan = exchange(tmp_path / "scan.h5", data=counts, data_white=np.full((1, 300, 64), 1e4), data_dark=None)
    result = reconstruct_file(scan, tmp_path / "out.tif", setup=Setup(rows="0"))
    assert result.center == pytest.approx(CENTER, abs=0.2)
    alone = tune(-np.log(counts[:, 41] / 1e4), ParallelBeam(np.radians(DEGREES), center=CENTER))
    assert result.settings.width == pytest.approx(alone.width, rel=0.2)
