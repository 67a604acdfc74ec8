import numpy as np
import pytest
from common import LOPSIDED, counted, degrees, half_turn
from hypothesis import example, given
from hypothesis import strategies as st

from tomodsm import FanBeam, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import Ellipse, box, disc
from tomodsm.survey.bad_views import find_bad_views

SIZE, DENSE = 128, half_turn(180)
SCANS = {
    "dense": DENSE,
    "sparse": half_turn(30),
    "golden": np.arange(150) * np.pi * (np.sqrt(5) - 1) / 2 % np.pi,
    "fan": FanBeam(degrees(0, 360, 2), source_origin=400, origin_detector=0),
}


def spoilt(paths, fault, bad):
    bad = np.isin(np.arange(len(paths)), bad)[:, None]
    return {
        "black": lambda: counted(paths, beam=1.0 - bad),
        "dim": lambda: counted(paths, beam=np.where(bad, 1e-3, 1)),
        "blank": lambda: counted(paths * ~bad),
        "overexposed": lambda: counted(paths, beam=np.where(bad, 3, 1), saturation=1.3),
    }[fault]()


@pytest.mark.parametrize("bad", [[0], [7, 20, 21], range(22, 30)], ids=["first", "scattered", "run"])
@pytest.mark.parametrize("fault", ["black", "dim", "blank", "overexposed"])
@pytest.mark.parametrize("scan", SCANS)
def test_bad_frames_are_found_and_no_others(scan, fault, bad):
    beam = SCANS[scan]
    data = spoilt(phantoms.sinogram(LOPSIDED, beam, SIZE) / 80, fault, bad)
    assert np.flatnonzero(find_bad_views(data, getattr(beam, "angles", beam))).tolist() == list(bad)


@pytest.mark.parametrize("fault", ["black", "blank"])
@pytest.mark.parametrize("matrix", [0, 0.3], ids=["whole", "truncated"])
def test_most_of_an_aborted_scan_may_be_bad(fault, matrix):
    data = spoilt(phantoms.sinogram([*LOPSIDED, (matrix, disc(0, 0, 2))], DENSE, SIZE) / 80, fault, range(70, 180))
    assert np.flatnonzero(find_bad_views(data, DENSE)).tolist() == list(range(70, 180))


@example(354, "sparse", 1e8)
@given(st.integers(0, 10**6), st.sampled_from([*SCANS, "arcs"]), st.sampled_from([300, 1e4, 1e8]))
def test_no_object_is_taken_for_a_bad_frame(seed, scan, photons):
    rng, beam = np.random.default_rng(seed), SCANS.get(scan, np.r_[degrees(0, 50, 1), degrees(90, 140, 1)])
    scenes = {
        "plate": [(1, box(0, rng.uniform(-0.3, 0.3), rng.uniform(0.7, 3), rng.uniform(0.01, 0.3), rng.uniform(0, 3)))],
        "pin beyond the field": [*LOPSIDED, (rng.uniform(5, 50), disc(rng.uniform(1.05, 1.8), 0, 0.04))],
        "wide": [*LOPSIDED, (1, Ellipse(0.2, 0, *rng.uniform(1.2, 4, 2)))],
        "wires": [(1, disc(*rng.uniform(-0.6, 0.6, 2), 0.012)) for _ in range(5)],
        "negative": [(-value, shape) for value, shape in LOPSIDED],
    }
    for name, scene in scenes.items():
        paths = phantoms.sinogram(scene, beam, SIZE)
        data = counted(2 * paths / np.abs(paths).max(), photons, seed=seed)
        assert not find_bad_views(data, getattr(beam, "angles", beam)).any(), name


@pytest.mark.parametrize("refine", [0, 10])
def test_they_are_reported_and_spoil_nothing(refine, backend):
    paths, bad = phantoms.sinogram(LOPSIDED, DENSE, SIZE) / 80, [7, 70, 71, 72]
    stack = np.stack([spoilt(paths, "black", bad), counted(paths)])
    with pytest.warns(UserWarning, match="left out 4 of the 180 views .*: 7, 70 to 72;"):
        volume = reconstruct(stack, DENSE, refine=refine, backend=backend)
    errors = [phantoms.error(80 * image, phantoms.image(LOPSIDED, SIZE)) for image in volume]
    assert errors[0] < 1.1 * errors[1]
    assert tune(stack[0], DENSE).width == pytest.approx(tune(stack[1], DENSE).width, rel=0.25)


def test_outliers_false_keeps_them():
    data = spoilt(phantoms.sinogram(LOPSIDED, DENSE, SIZE) / 80, "blank", range(60))
    assert reconstruct(data, DENSE, outliers=False).sum() == pytest.approx(data.sum(1).mean(), rel=0.03)


@pytest.mark.parametrize("photons", [300, 1e4, 1e7])
@pytest.mark.parametrize(
    ("views_to_cross", "half_width"), [(2, 20), (14, 15), (30, 4)], ids=["quick", "slow", "narrow"]
)
def test_views_that_a_pillar_covers_in_part_are_left_out(views_to_cross, half_width, photons):
    across = (np.arange(SIZE) / SIZE - 0.5) * views_to_cross
    behind = np.abs(np.arange(180)[:, None] - 70.3 + across) < half_width
    data = counted(phantoms.sinogram(LOPSIDED, DENSE, SIZE) / 80 + 20 * behind, photons)
    np.testing.assert_array_equal(find_bad_views(data, DENSE), behind.any(axis=1))
