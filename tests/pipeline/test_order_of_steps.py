"""Faults of single pixels and columns are mended before anything smears them, and stay marked."""

import dataclasses

import beads
import numpy as np
import pytest
from common import half_turn
from hypothesis import given
from hypothesis import strategies as st
from scans import exchange, read_volume

from tomodsm import Settings, reconstruct
from tomodsm.examples.phantoms import error
from tomodsm.pipeline import Resources, Setup, load_sinograms, reconstruct_file
from tomodsm.pipeline.cache import Copying
from tomodsm.preparation import retrieve_phase, straightened, transmission
from tomodsm.preparation.straightening import straightened_mask

SHAPE, VIEWS, BEAM = (24, 72), 120, 2e4
PHASE = {"delta_beta": 200, "energy": 20, "distance": 25, "pixel_size": 0.002}
PLAIN = Setup(center=35.5, tilt=0)
SMEARING = {"phase": dataclasses.replace(PLAIN, **PHASE), "tilt": dataclasses.replace(PLAIN, tilt=3)}
PATHS = beads.frames(beads.scattered(14, 24, 10), half_turn(VIEWS), SHAPE, rod=28) / 40
COUNTS = np.random.default_rng(0).poisson(BEAM * np.exp(-PATHS)).astype(np.float32)
FLAT = np.full((1, *SHAPE), BEAM)


def saved(path, counts, flat=FLAT):
    return exchange(path, data=counts, data_white=flat, data_dark=None, theta=np.arange(VIEWS) * 1.5)


def share_left(folder, spoilt, setup, **changes):
    """Return what a fault changes in the sinograms, over what it would change if it were not mended."""
    clean, mended = (
        load_sinograms(saved(folder / "scan.h5", counts), setup=dataclasses.replace(setup, **changes))[0]
        for counts in (COUNTS, spoilt)
    )
    if setup.tilt:
        smeared = [straightened(-np.log(counts / BEAM), tilt=setup.tilt) for counts in (COUNTS, spoilt)]
    else:
        smeared = [retrieve_phase(counts / BEAM, **PHASE) for counts in (COUNTS, spoilt)]
    return np.linalg.norm(mended - clean) / np.linalg.norm(smeared[1] - smeared[0])


@pytest.mark.parametrize("setup", SMEARING.values(), ids=SMEARING)
def test_stripes_go_before_they_are_smeared(tmp_path, setup):
    gain = np.ones(SHAPE, np.float32)
    gain[:, [22, 47]] = 1.15, 0.9
    assert share_left(tmp_path, COUNTS * gain, setup, rings=True) < 0.25


@pytest.mark.parametrize("setup", SMEARING.values(), ids=SMEARING)
def test_zingers_go_before_they_are_smeared(tmp_path, setup):
    hits = np.random.default_rng(1).random(COUNTS.shape) < 5e-4
    assert share_left(tmp_path, COUNTS + 2 * BEAM * hits, setup) < 0.1


def test_the_command_makes_the_sinograms_that_are_loaded(tmp_path, monkeypatch):
    setup = dataclasses.replace(SMEARING["phase"], tilt=2, rings=True, beam_hardening="1,0.1")
    scan = saved(tmp_path / "scan.h5", COUNTS * (1 + 0.1 * (np.arange(SHAPE[1]) == 20)))
    monkeypatch.setattr("tomodsm.pipeline.cache._MOST_COPIED", 1e5)
    result = reconstruct_file(scan, tmp_path / "out.tif", setup=setup, resources=Resources(memory="436MB"))
    expected = reconstruct(*load_sinograms(scan, setup=setup), settings=result.settings)
    np.testing.assert_array_equal(read_volume(result.output), expected)


@pytest.mark.parametrize(("tilt", "outliers", "passes"), [(0, "auto", 1), (0, False, 2), (3, "auto", 2)])
def test_the_frames_retrieved_for_the_axis_are_kept_only_if_their_steps_stay(
    tmp_path, monkeypatch, tilt, outliers, passes
):
    paths = beads.frames(beads.scattered(14, 24, 10), half_turn(VIEWS), SHAPE, 35.5, tilt, rod=28) / 40
    hits = np.random.default_rng(1).random(paths.shape) < 1e-4
    scan = saved(tmp_path / "scan.h5", np.random.default_rng(0).poisson(BEAM * (np.exp(-paths) + 2 * hits)))
    stage, staged = Copying.compute, []
    monkeypatch.setattr(Copying, "compute", lambda self, part, *rest: staged.extend(part) or stage(self, part, *rest))
    settings = Settings(outliers=outliers, width=1)
    found = reconstruct_file(scan, tmp_path / "found.tif", setup=Setup(**PHASE), settings=settings)
    assert (found.tilt, len(staged)) == (pytest.approx(tilt, abs=0.5), passes * VIEWS)

    given = Setup(center=found.center, tilt=found.tilt, **PHASE)
    monkeypatch.setattr("tomodsm.pipeline.cache.DiskCache.copy", lambda *_: None)  # Then nothing is copied.
    direct = reconstruct_file(scan, tmp_path / "direct.tif", setup=given, settings=settings)
    np.testing.assert_array_equal(read_volume(found.output), read_volume(direct.output))


@pytest.mark.parametrize("changes", [PHASE, {"tilt": 0.5}, {"align": True}], ids=["phase", "tilt", "alignment"])
def test_refinement_does_not_fit_the_rays_of_dead_pixels(tmp_path, monkeypatch, changes):
    flat, setup = FLAT.copy(), dataclasses.replace(PLAIN, rows="12", **changes)
    flat[..., 20:24] = 0
    masks = []
    monkeypatch.setattr("tomodsm.engine.problem.Bridges", lambda made_up: masks.append(made_up))
    reconstruct_file(
        saved(tmp_path / "a.h5", COUNTS, flat), tmp_path / "a.tif", setup=setup, settings=Settings(refine=1)
    )
    (mask,) = masks
    assert mask[:, 21:23].all()
    assert mask.mean() < 6 / SHAPE[1]


@given(st.floats(-20, 20), st.floats(-3, 3), st.floats(-3, 3), st.integers(0, 99))
def test_the_mask_moves_with_the_frame(tilt, down, across, seed):
    mask = np.zeros((40, 50), bool)
    mask[tuple(np.random.default_rng(seed).integers(15, 26, 2))] = True
    taken = straightened(1.0 * mask[None], tilt=tilt, center=22.3, shifts=[[down, across]])[0]
    moved = straightened_mask(mask, tilt, 22.3, np.array([down, across]))
    assert moved[taken > 0.4].all()
    assert taken[moved].min() > 0


def test_a_dead_pixel_is_left_out_of_its_bin(tmp_path):
    spoilt, setup = COUNTS.copy(), dataclasses.replace(PLAIN, bin=2)
    spoilt[:, 5, 3] = 0
    clean, mended = (load_sinograms(saved(tmp_path / "a.h5", each), setup=setup)[0] for each in (COUNTS, spoilt))
    assert np.abs(mended - clean).max() < 0.02  # A quarter of the bin's light would be 0.29.


def test_a_notebook_gets_the_commands_phase_retrieval(tmp_path):
    in_steps = retrieve_phase(transmission(COUNTS, FLAT), **PHASE).swapaxes(0, 1)
    assert error(in_steps, load_sinograms(saved(tmp_path / "a.h5", COUNTS), setup=SMEARING["phase"])[0]) < 1e-5
