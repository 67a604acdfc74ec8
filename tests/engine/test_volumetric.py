import numpy as np
import pytest
import samples
from common import half_turn
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scans import exchange, read_volume

from tomodsm import Settings, Stream, dsm, noise_map, reconstruct, tune
from tomodsm.engine import planning
from tomodsm.engine.needs import memory_for
from tomodsm.examples import phantoms
from tomodsm.pipeline import Resources, Setup, load_sinograms, reconstruct_file
from tomodsm.pipeline.slab_task import Slabs

SIZE, SLICES, ANGLES = 64, 50, half_turn(90)
CENTER = (SIZE - 1) / 2


@pytest.fixture(scope="module")
def solid():
    """The truth and the noisy data of a sample that is three slabs deep."""
    sample = samples.mortar(4)
    sample[1:, 4] *= SLICES / SIZE / samples.HEIGHT
    clean = samples.sinograms(sample, ANGLES, SIZE, SLICES)
    return samples.volume(sample, SIZE, SLICES), phantoms.noisy(clean, "photons", 400)


@pytest.mark.parametrize("sample", ["mortar", "soft"])
def test_neighbours_and_refinement_each_help(sample, inside):
    cases = inside.cases(sample, seed=3, size=128, slices=12)[1::2]
    once, volume, refined, both = (
        np.exp(np.mean([np.log(case.score(reconstruct(case.data, case.angles, **options))) for case in cases]))
        for options in ({}, {"volumetric": True}, {"refine": 15}, {"volumetric": True, "refine": 15})
    )
    assert volume < 0.99 * once
    assert both < min(0.95 * refined, 0.97 * volume, 0.92)


@pytest.mark.parametrize("refine", [0, 15])
def test_unrelated_slices_are_hardly_mixed(refine):
    scenes = [phantoms.grains(seed) for seed in range(6)]
    data = np.stack([phantoms.noisy(phantoms.sinogram(scene, ANGLES, 96), "gaussian", 0.05) for scene in scenes])
    truth = np.stack([phantoms.image(scene, 96) for scene in scenes])
    mixed, apart = (
        phantoms.error(reconstruct(data, ANGLES, refine=refine, volumetric=v), truth) for v in (True, False)
    )
    assert mixed < 1.15 * apart


def test_a_constant_along_the_axis_stays_one_to_the_ends():
    clean = np.stack([phantoms.sinogram(phantoms.HEAD, ANGLES, SIZE, SIZE + 20)] * 20)
    volume = reconstruct(phantoms.noisy(clean, "gaussian", 0.05), ANGLES, volumetric=True, support="disc")
    np.testing.assert_allclose(volume.sum((1, 2)), phantoms.image(phantoms.HEAD, SIZE).sum(), rtol=0.01)


def test_slabs_leave_no_seam(solid, monkeypatch):
    truth, data = solid
    in_slabs = reconstruct(data, ANGLES, refine=15, volumetric=True)
    monkeypatch.setattr("tomodsm.operators.planar._REFINED_SLICES", SLICES)
    whole = reconstruct(data, ANGLES, refine=15, volumetric=True)
    differences = [phantoms.error(*pair) for pair in zip(in_slabs, whole, strict=True)]
    assert max(differences) < 0.1 * phantoms.error(whole, truth)


@pytest.mark.parametrize("refine", [0, 3])
def test_tuned_settings_and_any_threads_give_the_same_volume(solid, refine):
    data, settings = solid[1], Settings(refine=refine, volumetric=True, sharpness=0.5)
    expected = reconstruct(data, ANGLES, settings=settings, workers=1)
    np.testing.assert_array_equal(
        reconstruct(data, ANGLES, settings=tune(data, ANGLES, settings=settings), workers=3), expected
    )


@pytest.mark.parametrize("refine", [0, 3])
@pytest.mark.parametrize(("ncore", "nchunk"), [(1, None), (2, None), (2, 7)])
def test_tomopys_chunks_give_the_same_volume(tomopy, solid, ncore, nchunk, refine):
    data, angles = solid[1][5:45], ANGLES.astype(np.float32)  # A view, whose base has more slices.
    options = {"refine": refine, "volumetric": True, "backend": "native"}
    volume = tomopy.recon(data, angles, CENTER, True, dsm, ncore=ncore, nchunk=nchunk, **options)
    np.testing.assert_array_equal(volume, reconstruct(data, angles, **options))


@pytest.mark.parametrize("refine", [0, 3])
def test_any_rows_or_a_resumed_run_give_the_same_volume(solid, tmp_path, monkeypatch, refine):
    counts = {"data": 1e4 * np.exp(-solid[1].swapaxes(0, 1) / 30), "chunks": (1, SLICES, SIZE), "compression": "gzip"}
    scan = exchange(tmp_path / "scan.h5", data=counts, data_white=np.full((1, SLICES, SIZE), 1e4), data_dark=None)
    options = {"settings": Settings(refine=refine, volumetric=True), "resources": Resources(workers=1)}
    expected = reconstruct(*load_sinograms(scan, setup=Setup(center=CENTER)), settings=options["settings"])
    part = reconstruct_file(scan, tmp_path / "part.tif", setup=Setup(center=CENTER, rows="13:44:5"), **options)
    np.testing.assert_array_equal(read_volume(part.output), expected[13:44:5])
    work = Slabs.compute
    with monkeypatch.context() as patch:
        patch.setattr("tomodsm.engine.plan._ONE_PASS_VOXELS", 1)
        patch.setattr(Slabs, "compute", lambda task, part, *rest: 1 / (not part.start) and work(task, part, *rest))
        with pytest.raises(ZeroDivisionError):
            reconstruct_file(scan, tmp_path / "out.tif", setup=Setup(center=CENTER), **options)
    whole = reconstruct_file(scan, tmp_path / "out.tif", setup=Setup(center=CENTER), resume=True, **options)
    np.testing.assert_array_equal(read_volume(whole.output), expected)


def test_progress_moves_within_a_slab(solid, monkeypatch):
    moves = []
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda _, amount: moves.append(amount))
    reconstruct(solid[1][:6], ANGLES, refine=4, volumetric=True, progress=True)
    assert moves == [1.5] * 4


def test_a_stream_of_stacks_takes_it(solid):
    stream = Stream(ANGLES, volumetric=True)
    for view in solid[1][:8].swapaxes(0, 1):
        stream.add(view)
    np.testing.assert_array_equal(stream.image(), reconstruct(solid[1][:8], ANGLES, volumetric=True))


def test_what_has_one_slice_says_so(solid):
    with pytest.warns(UserWarning, match="no effect on a single slice"):
        reconstruct(solid[1][0], ANGLES, volumetric=True)
    with pytest.raises(ValueError, match="volumetric must be False"):
        noise_map(ANGLES, 1, sinogram=solid[1][0], volumetric=True)


def test_tomopys_chunks_find_their_neighbours_whatever_holds_the_centres(tomopy, solid):
    data, angles, centers = solid[1][5:45], ANGLES.astype(np.float32), np.full((SLICES, 2), CENTER, np.float32)
    expected = reconstruct(data, angles, volumetric=True)
    for center in (centers[:40, 0], centers.ravel()[9:49]):
        volume = tomopy.recon(data, angles, center, True, dsm, ncore=1, nchunk=7, volumetric=True, backend="native")
        np.testing.assert_array_equal(volume, expected)


def test_a_chunk_that_cannot_find_its_neighbours_says_so(tomopy, solid):
    def on_a_copy(tomo, *arguments, **keywords):
        dsm(tomo.copy(), *arguments, **keywords, volumetric=True)

    with pytest.warns(UserWarning, match="cannot see beyond this chunk"):
        tomopy.recon(solid[1][:8], ANGLES, CENTER, True, on_a_copy, ncore=1, nchunk=4)


def test_a_small_budget_gives_thinner_slabs_and_nearly_the_same_volume(solid, monkeypatch):
    truth, data = solid
    usual, plans, run = reconstruct(data, ANGLES, refine=15, volumetric=True), [], planning.run
    monkeypatch.setattr(planning, "run", lambda plan, *rest: plans.append(plan) or run(plan, *rest))
    reconstruct(data, ANGLES, refine=1, volumetric=True, workers=1)
    shared, _, a_thread = memory_for(plans[0])
    monkeypatch.setattr("tomodsm.numerics.machine.memory", lambda: 0.6 * shared + a_thread + usual.nbytes)
    thin = reconstruct(data, ANGLES, refine=15, volumetric=True, workers=1)
    assert plans[1].thickest_slab < plans[0].thickest_slab / 2
    assert phantoms.error(thin, usual) < 0.1 * phantoms.error(usual, truth)


@settings(max_examples=12)
@given(height=st.integers(2, 12), seed=st.integers(0, 9))
@example(height=4, seed=0)
def test_a_stack_of_any_height_refines_as_well_as_one_slice(height, seed):
    sample = phantoms.grains(seed)
    truth, paths = phantoms.image(sample, 96) / 100, phantoms.sinogram(sample, ANGLES, 96) / 100
    data = paths + np.random.default_rng(seed).normal(0, 0.03, (height, *paths.shape))
    alone = phantoms.error(reconstruct(data[0], ANGLES, refine=15), truth)
    volume = reconstruct(data, ANGLES, refine=15, volumetric=True)
    assert max(phantoms.error(image, truth) for image in volume) < 1.1 * alone
