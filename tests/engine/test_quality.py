"""`measure` against repeated scans and real pores, and the strengths that `tune` fixes."""

import dataclasses

import measuring
import numpy as np
import pytest
import rays
from measuring import CONE, HALF, ROD, noisy, paths_of

import tomodsm
from tomodsm import ConeBeam, FanBeam, VectorBeam
from tomodsm.operators import projector_for
from tomodsm.operators.balls import ball_paths
from tomodsm.operators.projector import Extent


@pytest.mark.parametrize(("beam", "settings"), [(HALF, {}), (CONE, {"refine": 8})], ids=["one pass", "refined cone"])
def test_the_figures_are_those_of_repeated_scans_and_real_pores(beam, settings):
    true, measured = measuring.truth_and_figures(beam, 1500, settings)
    assert measured == pytest.approx(true, rel=0.2)


def test_the_figures_are_in_the_users_unit():
    data = noisy(paths_of([ROD], HALF)[:1], 2000)
    in_pixels, in_mm = (tomodsm.measure(data[0], dataclasses.replace(HALF, pixel_size=size)) for size in (1, 0.01))
    assert (in_mm.noise, in_mm.smallest_pore) == pytest.approx((100 * in_pixels.noise, in_pixels.smallest_pore / 100))


def test_an_empty_scan_has_noise_and_no_pore(caplog):
    quality = tomodsm.measure(np.zeros((60, 48)), np.radians(np.arange(0, 180, 3)))
    assert (quality.noise, quality.smallest_pore) == (0, None)
    assert "cannot be measured" in caplog.text


@pytest.mark.parametrize("kind", ["fan", "cone", "helix"])
def test_a_balls_line_integrals_are_exact(kind):
    angles, lengths = np.radians(np.arange(0, 360, 9)), {"source_origin": 80, "origin_detector": 80, "pixel_size": 2}
    cone = ConeBeam(angles, **lengths)
    vectors = VectorBeam.helix(cone, 3 * (kind == "helix"))
    rows, middle = (1, (5, -7, 0)) if kind == "fan" else (16, (5, -7, 2.3))
    projector = projector_for({"fan": FanBeam(angles, **lengths), "cone": cone, "helix": vectors}[kind], (rows, 40))
    extent = Extent(range(projector.geometry.detector_rows), range(1))
    found = ball_paths(projector, extent, np.array([middle], float), np.array([2.5]), np.ones(1))
    exact = rays.line_integrals([rays.ball(1, middle, 2.5)], vectors, rows, 40, 4)
    assert found.sum(axis=(0, 2)) == pytest.approx(exact.sum(axis=(0, 2)), rel=0.03)
    assert kind == "helix" or np.abs(found - exact).max() < 0.06 * exact.max()  # A helix's facing rows are tilted.


def test_tune_fixes_every_strength_so_that_a_brighter_scan_is_treated_alike():
    paths = paths_of([ROD], HALF)[:12]
    dim, bright = noisy(paths, 500), noisy(paths, 20_000)
    asked = tomodsm.Settings(refine=6, volumetric=True)
    fixed = tomodsm.tune(dim, HALF, settings=asked)
    assert {name for name, value in vars(fixed).items() if value == "auto"} == {"support", "outliers", "positive"}
    assert tomodsm.tune(bright, HALF, settings=fixed) == fixed
    np.testing.assert_array_equal(*(tomodsm.reconstruct(dim, HALF, settings=each) for each in (asked, fixed)))
    pores = [
        tomodsm.measure(data, HALF, settings=each).smallest_pore
        for data, each in ((dim, fixed), (bright, fixed), (bright, asked))
    ]
    assert pores[1] == pytest.approx(pores[0], rel=0.12)
    assert pores[2] < 0.7 * pores[0]


def test_a_strength_with_nothing_to_act_on_gets_a_warning():
    with pytest.warns(UserWarning, match="strength can have no effect without refinement"):
        tomodsm.reconstruct(np.ones((20, 16)), np.linspace(0, 3, 20), strength=0.1)
