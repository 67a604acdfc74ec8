import numpy as np
import pytest
from common import LOPSIDED, counted, half_turn, surveyed
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from tomodsm import reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import box, disc

SIZE, DENSE = 160, half_turn(360)
CLEAN = phantoms.sinogram(LOPSIDED, DENSE, SIZE)


def without_zingers(sinogram, angles):
    return surveyed(sinogram, angles, zero_air=False).sinogram


@pytest.mark.parametrize("angles", [DENSE, half_turn(90), half_turn(20)], ids=len)
@pytest.mark.parametrize("noise", [("gaussian", 0), ("gaussian", 0.05), ("photons", 300)], ids=str)
def test_clean_data_pass_the_filter_unchanged(angles, noise):
    wires = [(30, disc(0.8, 0.3, 0.004)), (30, disc(0.1, 0.1, 0.003)), (3, box(0, -0.8, 0.4, 0.005))]
    for phantom in (phantoms.HEAD, phantoms.four_shapes(0, 1), LOPSIDED + wires):
        data = phantoms.noisy(phantoms.sinogram(phantom, angles, SIZE, oversample=8), *noise)
        assert without_zingers(data, angles) is data


@pytest.mark.parametrize("share", [5e-4, 0.01, 0.08])
def test_zingers_go_and_a_wire_stays(share):
    wire = [(40, disc(0.3, 0.2, 0.006))]
    clean = CLEAN + phantoms.sinogram(wire, DENSE, SIZE, oversample=9)
    order, spoilt = np.random.default_rng(1).permutation(len(DENSE)), phantoms.noisy(clean, "impulses", share)
    cleaned = without_zingers(spoilt[order], DENSE[order])
    large = np.abs(spoilt - clean)[order] > 0.2 * clean.max()
    assert np.mean(np.abs(cleaned - clean[order])[large] < 0.1 * clean.max()) > 0.95
    assert reconstruct(spoilt, DENSE).max() == pytest.approx(reconstruct(clean, DENSE).max(), rel=0.25)


@pytest.mark.parametrize("peak", [0.3, 1.5, 6, 30])
@pytest.mark.parametrize("unit", [1, 0.37])
def test_counts_of_emission_data_are_signal(peak, unit):
    grains = [(1, disc(*place, 0.03)) for place in np.random.default_rng(2).uniform(-0.6, 0.6, (6, 2))]
    clean = phantoms.sinogram(grains, half_turn(120), 80)
    counts = unit * np.random.default_rng(1).poisson(peak * clean / clean.max())
    assert surveyed(counts, half_turn(120)).sinogram.sum() == pytest.approx(counts.sum(), rel=0.01)


def test_blurred_noise_holds_none_and_hides_none():
    data = gaussian_filter1d(counted(CLEAN / 60, 300), 1.2)
    assert surveyed(data, DENSE).zingers == 0
    data[[40, 200], [20, 80]] -= 1.5
    assert surveyed(data, DENSE).zingers == 2


@pytest.mark.parametrize("width", [2, 3, 4])
def test_gamma_spots_go_and_a_thick_plate_stays(width):
    rng, angles = np.random.default_rng(0), half_turn(120)
    clean = counted(phantoms.sinogram([*LOPSIDED, (2, box(0, -0.8, 0.5, 1.5 / 80))], angles, SIZE) / 120, 2000)
    assert surveyed(clean, angles).zingers == 0
    spots = maximum_filter1d((rng.random(clean.shape) < 1e-3) * rng.uniform(1.2, 3, clean.shape), width)
    assert np.mean(np.abs(without_zingers(clean - spots, angles) - clean)[spots > 0] < 0.3) > 0.9


@pytest.mark.parametrize("views", [13, 45])
def test_in_a_sparse_scan_spots_below_air_go_and_wires_cracks_and_fringes_stay(views):
    angles, scene = half_turn(views), [*LOPSIDED, (20, disc(0.3, 0.2, 0.006)), (-1, box(0, -0.3, 0.4, 0.006))]
    paths = phantoms.sinogram(scene, angles, SIZE, oversample=9) / 100
    fringed = counted(paths - 3 * np.diff(paths, 2, prepend=0, append=0))
    assert surveyed(fringed, angles).zingers == 0
    data, is_hit = counted(paths), np.random.default_rng(0).random(paths.shape) < 0.003
    assert surveyed(data, angles).zingers == 0
    assert np.abs(without_zingers(data - 2.5 * is_hit, angles) - data).max() < 0.3


@pytest.mark.parametrize("sign", [1, -1])
def test_an_offset_in_each_view_makes_no_zingers(sign):
    offsets = np.random.default_rng(0).normal(0, 0.25, (len(DENSE), 1))
    assert surveyed(sign * counted(CLEAN / 100, 1e5) + offsets, DENSE).zingers == 0
