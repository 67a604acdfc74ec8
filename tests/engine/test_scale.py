"""A noisy scan is refined, learnt and joined at its own scale, on bins, and keeps its size and its detail."""

import functools
from concurrent.futures import CancelledError

import numpy as np
import pytest
import rays
import scans
from common import StopsAfter, counted, half_turn, radii
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tomodsm import ConeBeam, FanBeam, ParallelBeam, Settings, VectorBeam, measure, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.phantoms import Ellipse, error
from tomodsm.learning.model import Model
from tomodsm.pipeline import Reading, Resources, Setup, reconstruct_file
from tomodsm.pipeline.pieces import CoarseSlabs
from tomodsm.rows import BinnedRows, InMemory

SIZE, ANGLES, TURN = 384, half_turn(360), np.radians(np.arange(0, 360, 2))
RNG = np.random.default_rng(0)
GRAINS = [
    (1, Ellipse(0, 0, 0.9, 0.85)),
    *((RNG.choice([-0.5, 0.5]), Ellipse(*RNG.uniform(-0.5, 0.5, 2), *RNG.uniform(0.05, 0.13, 2))) for _ in range(14)),
]
WIRE = 30, Ellipse(0.3, 0.2, 0.006, 0.006)
SOLID = [
    rays.ball(0.012, (2, -1, 0), (38, 34, 22)),
    rays.ball(0.012, (-14, 9, 5), 9),
    rays.ball(-0.01, (15, -8, -4), 8),
]
CONE = ConeBeam(TURN, source_origin=300, origin_detector=300, pixel_size=2, center=48.7, center_row=30.2)
BEAMS = {
    "parallel": ParallelBeam(TURN, center=46.2),
    "cone": CONE,
    "helix": VectorBeam.helix(ConeBeam(2 * TURN, source_origin=300, origin_detector=300, pixel_size=2), 14),
    "laminography": VectorBeam.laminography(TURN, np.radians(12)),
}


def noisy(phantom, photons, beam=ANGLES):
    return counted(phantoms.sinogram(phantom, beam, SIZE) / SIZE, photons), phantoms.image(phantom, SIZE) / SIZE


@functools.cache
def stack(photons=20, rows=43):
    return counted(rays.line_integrals(SOLID, VectorBeam.helix(ParallelBeam(TURN), 0), rows, 97), photons)


@pytest.mark.parametrize(
    "beam", [ANGLES, FanBeam(2 * ANGLES, source_origin=900, origin_detector=0)], ids=["par", "fan"]
)
def test_a_large_noisy_slice_beats_one_pass_and_shows_no_blocks(beam):
    (data, truth), inside = noisy(GRAINS, 50, beam), radii(SIZE) < 0.4 * SIZE
    once, refined = (reconstruct(data, beam, refine=steps) for steps in (0, 15))
    scale = tune(data, beam, refine=15).scale
    assert scale >= 3
    assert refined.shape == truth.shape
    assert error(refined[inside], truth[inside]) < 0.92 * error(once[inside], truth[inside])
    bends = np.abs(np.diff(refined[100:-100, 100:-100], 2)).mean(axis=0)
    by_phase = [bends[first::scale].mean() for first in range(scale)]
    assert max(by_phase) < 3 * min(by_phase)  # Blocks, or facets, bend at their edges alone.


def test_a_thin_dense_wire_is_kept_and_noise_adds_no_detail():
    data, truth = noisy([*GRAINS, WIRE], 200)
    assert tune(data, ANGLES, refine=15).scale > 1
    assert reconstruct(data, ANGLES, refine=15).max() > 0.7 * truth.max()
    data, truth = noisy(GRAINS[:1], 200)
    refined = reconstruct(data, ANGLES, refine=15)
    assert np.abs(refined - truth)[radii(SIZE) < 0.38 * SIZE].max() < 0.3 * truth.max()


def test_a_crack_along_the_slices_is_kept():
    solid = [rays.ball(0.012, (0, 0, 0), (40, 40, 1e3)), rays.box(-0.012, (0, 0, 1.5), (25, 25, 0.5))]
    data = counted(rays.line_integrals(solid, VectorBeam.helix(ParallelBeam(TURN), 0), 32, 96), 3000)
    profile = reconstruct(data, TURN, volumetric=True, scale=4, scale_across=4)[:, 35:60, 35:60].mean(axis=(1, 2))
    assert profile.argmin() == 17
    assert profile[17] < 0.3 * 0.012


def test_a_clean_scan_and_given_strengths_keep_every_pixel():
    assert tune(noisy(GRAINS, 1e5)[0], ANGLES, refine=15).scale == 1
    assert tune(noisy(GRAINS, 50)[0], ANGLES, refine=15, strength=1e-3).scale == 1
    assert tune(noisy(GRAINS, 50)[0], ANGLES).scale == "auto"


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize(
    "options", [{"volumetric": True}, {"volumetric": True, "refine": 5}], ids=["joined", "refined"]
)
def test_every_beam_has_its_place_and_its_grey_level_on_bins(name, options):
    beam, shape = BEAMS[name], (47, 85, 91)
    rows = 47 if name == "parallel" else 62
    vectors = beam if isinstance(beam, VectorBeam) else VectorBeam.helix(beam, 0, detector=(rows, 97))
    data = counted(rays.line_integrals(SOLID, vectors, rows, 97), 300)
    sides = shape[1:] if name == "parallel" else shape
    binned, fine = (reconstruct(data, beam, shape=sides, scale=k, scale_across=k, **options) for k in (3, 1))
    smooth = [ndimage.gaussian_filter(each, 2.5) for each in (binned, fine, rays.volume(SOLID, shape))]
    assert error(smooth[0], smooth[2]) < error(smooth[1], smooth[2]) + 0.04
    np.testing.assert_allclose(ndimage.center_of_mass(smooth[0]), ndimage.center_of_mass(smooth[1]), atol=0.25)


def test_tune_fixes_the_scale_for_any_dose():
    options = {"refine": 3, "volumetric": True}
    settings = tune(stack(), TURN, **options)
    assert min(settings.scale, settings.scale_across) > 1
    np.testing.assert_array_equal(reconstruct(stack(), TURN, settings=settings), reconstruct(stack(), TURN, **options))
    assert tune(stack(1e5), TURN, settings=settings) == settings


def test_a_mask_and_a_voxel_size_hold():
    data, truth = noisy(GRAINS, 50)
    mask = radii(SIZE // 2) < 90
    image = reconstruct(data, ANGLES, refine=5, voxel_size=2, support=mask)
    assert not image[~mask].any()
    assert error(image, truth.reshape(SIZE // 2, 2, -1, 2).mean(axis=(1, 3))) < 0.2


def test_the_command_records_the_scale_resumes_and_repeats_it(tmp_path, monkeypatch):
    for name, photons in (("dim", 20), ("bright", 1e4)):
        np.save(tmp_path / f"{name}.npy", stack(photons, 150).swapaxes(0, 1))
    options = {"reading": Reading(logged=True, angles="0:360"), "setup": Setup(center=48, tilt=0)}
    settings = Settings(refine=2, volumetric=True)
    whole = reconstruct_file(tmp_path / "dim.npy", tmp_path / "dim.tif", settings=settings, measure=True, **options)
    assert whole.settings.scale_across > 1
    assert whole.quality.smallest_pore > whole.settings.scale
    volume = scans.read_volume(whole.output)
    np.testing.assert_allclose(volume, reconstruct(stack(20, 150), TURN, settings=settings), atol=1e-6)

    again = {"settings": settings, "resources": Resources(memory="600MB")} | options
    with pytest.raises(CancelledError):
        reconstruct_file(tmp_path / "dim.npy", tmp_path / "b.tif", progress=StopsAfter(1, "reconstructing"), **again)
    with monkeypatch.context() as patch:
        patch.delattr(CoarseSlabs, "_made")
        resumed = reconstruct_file(tmp_path / "dim.npy", tmp_path / "b.tif", resume=True, **again)
    np.testing.assert_allclose(scans.read_volume(resumed.output), volume, atol=1e-6)

    options["setup"] = Setup(center=48, tilt=0, rows="61:90:7")
    part = reconstruct_file(tmp_path / "dim.npy", tmp_path / "part.tif", settings=settings, **options)
    np.testing.assert_allclose(scans.read_volume(part.output), volume[61:90:7], atol=1e-6)
    like = reconstruct_file(tmp_path / "bright.npy", tmp_path / "like.tif", like=whole.output, **options)
    assert like.settings == whole.settings


@pytest.mark.filterwarnings("ignore:learning does not win")
def test_a_model_works_at_the_scale_that_it_learnt(tmp_path, monkeypatch):
    monkeypatch.setattr("tomodsm.learning.training.STEPS", 20)
    for name, photons in (("dim", 20), ("bright", 1e4)):
        np.save(tmp_path / f"{name}.npy", stack(photons).swapaxes(0, 1))
    options = {"reading": Reading(logged=True, angles="0:360"), "setup": Setup(center=48, tilt=0)}
    dim = reconstruct_file(tmp_path / "dim.npy", tmp_path / "dim.tif", settings=Settings(learn=True), **options)
    bright = reconstruct_file(tmp_path / "bright.npy", tmp_path / "bright.tif", model=dim.model, **options)
    assert Model.read(dim.model).binning == (dim.settings.scale_across, dim.settings.scale) != (1, 1)
    assert bright.settings.scale == dim.settings.scale


def test_both_hosts_work_at_that_scale(tomopy, astra):
    import tomodsm

    data, _ = noisy(GRAINS, 50)
    ours, centers = reconstruct(data, ANGLES, refine=15), np.array([191.5, 191.51], np.float32)
    for image in tomopy.recon(np.stack([data, data]), ANGLES, centers, True, tomodsm.dsm, refine=15):
        assert error(image, ours) < 0.03
    tomodsm.register_astra()
    geometry = astra.create_proj_geom("parallel", 1, SIZE, ANGLES)
    projector = astra.create_projector("linear", geometry, astra.create_vol_geom(SIZE))
    assert error(astra.create_reconstruction("DSM", projector, data, 15)[1], ours) < 0.03


@given(st.integers(1, 9), st.integers(2, 11), st.integers(1, 4), st.integers(1, 4))
def test_bins_are_means_with_the_last_pixels_repeated(rows, columns, down, across):
    data = np.random.default_rng(0).random((rows, 3, columns), np.float32)
    padded = np.pad(data, ((0, -rows % down), (0, 0), (0, -columns % across)), "edge")
    right = padded.reshape(-1, down, 3, padded.shape[2] // across, across).mean(axis=(1, 4))
    binned, every = BinnedRows(InMemory(data), rows, down, across), np.arange(len(right))
    np.testing.assert_allclose(binned.read(every).values, right, rtol=1e-5)
    np.testing.assert_allclose(binned.read(every, np.array([1])).values, right[:, 1:2], rtol=1e-5)


@pytest.mark.parametrize("scale", [0, 1.5, 33, "fine", 17])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises(ValueError, match="scale must be"):
        reconstruct(np.ones((20, 32)), half_turn(20), refine=1, scale=scale)


@pytest.mark.parametrize(("blur", "photons"), [(0, 100), (1.5, 100), (1.5, 3000)])
def test_the_resolution_follows_the_blur_and_the_dose(blur, photons):
    import measuring

    measured, true = measuring.resolution_and_truth("electrode", blur, photons, size=128, views=360)
    assert measured == pytest.approx(true, rel=0.2)


def test_the_resolution_has_the_users_unit_and_needs_views(caplog):
    data = noisy(GRAINS, 300)[0]
    plain, small = (measure(data, ParallelBeam(ANGLES, pixel_size=size)) for size in (1, 0.01))
    assert small.resolution == pytest.approx(0.01 * plain.resolution, rel=0.01)
    assert "1/7" in plain.criterion
    for every in (12, 30):
        caplog.clear()
        assert measure(noisy(GRAINS, 1e5)[0][::every], ANGLES[::every]).resolution is None
        assert "too few views" in caplog.text
