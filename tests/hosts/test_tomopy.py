import sys

import numpy as np
import pytest
import scans
import tifffile
from common import LOPSIDED, SHARP, displacement, half_turn

import tomodsm
from tomodsm import PAPER, ParallelBeam, dsm, reconstruct
from tomodsm.backends import gridrec
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import disc

ANGLES = half_turn(120)
CLEAN = phantoms.sinogram(LOPSIDED, ParallelBeam(ANGLES, center=32), 64)
STACK = np.stack([phantoms.noisy(CLEAN * scale, "gaussian", 0.1, seed) for seed, scale in enumerate((1, 1e3, 0, 2, 1))])


@pytest.fixture
def recon(tomopy, monkeypatch):
    monkeypatch.setenv("TOMOPY_PYTHON_THREADS", "8")  # TomoPy leaves this changed after an error.
    return lambda stack, **options: tomopy.recon(stack, ANGLES, sinogram_order=True, algorithm=dsm, **options)


def test_each_slice_has_its_own_fractional_centre(recon):
    centers = [62.3, 62.3, 65.75, 63.5, 62.3]
    stack = np.stack([phantoms.sinogram(LOPSIDED, ParallelBeam(ANGLES, center=center), 128) for center in centers])
    for image in recon(stack, center=np.array(centers), options=SHARP):
        assert displacement(image, phantoms.image(LOPSIDED, 128)) < 0.1


@pytest.mark.parametrize(("ncore", "nchunk"), [(1, 1), (2, None), (2, 3), (4, 2)])
def test_any_split_gives_the_same_volume(recon, ncore, nchunk):
    split, whole = recon(STACK, ncore=ncore, nchunk=nchunk), recon(STACK, ncore=1)
    for image, expected in zip(split, whole, strict=True):
        np.testing.assert_allclose(image, expected, rtol=0, atol=5e-6 * np.abs(expected).max())
    native = recon(STACK, ncore=ncore, nchunk=nchunk, backend="native", center=32.125)
    np.testing.assert_array_equal(native, reconstruct(STACK, ParallelBeam(ANGLES.astype(np.float32), center=32.125)))


@pytest.mark.parametrize(("rows", "columns"), [(40, 51), (64, 64), (150, 90)])
def test_the_grid_is_honoured_and_has_a_clean_border(recon, rows, columns):
    image = recon(CLEAN[None], num_gridx=rows, num_gridy=columns, options=PAPER)[0]
    expected = reconstruct(CLEAN, ParallelBeam(ANGLES, center=32), shape=(rows, columns), settings=PAPER)
    assert phantoms.error(image, expected) < 0.02
    np.testing.assert_allclose(image, expected, atol=0.05)  # Its worst is in corners that no view covers.


def test_projection_order_gives_the_picture_of_tomopys_sirt(tomopy):
    ours = tomopy.recon(CLEAN[:, None], ANGLES, center=32, algorithm=dsm)
    assert phantoms.error(ours, tomopy.recon(CLEAN[:, None], ANGLES, center=32.5, algorithm="sirt", num_iter=60)) < 0.12


def test_settings_come_as_options_or_keywords(recon):
    expected = recon(STACK[:1], **PAPER.as_options())
    assert phantoms.error(recon(STACK[:1]), expected) > 0.1
    for options in (
        {"options": PAPER},
        {"settings": PAPER},
        {"options": {"settings": PAPER}},
        {"options": PAPER.as_options()},
    ):
        np.testing.assert_array_equal(recon(STACK[:1], **options), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_itr": 9}, "unknown setting 'num_itr'"),
        ({"options": {"gamma": 7}}, "gamma must be"),
        ({"options": {"gamma": 0.4}, "gamma": 0.5}, "gamma was given both"),
        ({"center": 99}, "center must be .* 0 to 63, got 99"),
    ],
)
def test_errors_come_out_of_tomopys_threads(recon, options, message):
    with pytest.raises(ValueError, match=message):
        recon(STACK, ncore=2, **options)


def test_a_bad_value_is_located_in_the_whole_stack(recon):
    spoilt = STACK.copy()
    spoilt[3:, 7, 9] = np.nan
    with pytest.raises(ValueError, match=r"2 non-finite values .* index \(3, 7, 9\)"):
        recon(spoilt, ncore=2, nchunk=1)


def test_a_build_without_gridrec_names_the_other_backends(tomopy, recon, monkeypatch):
    monkeypatch.setattr(tomopy.util.extern.gridrec, "LIB_TOMOPY_GRIDREC", None)  # As TomoPy leaves it.
    gridrec._library.cache_clear()
    with pytest.raises(ImportError, match="no gridrec; use backend='native' or backend='astra'"):
        recon(STACK)


def test_gridrecs_filter_is_answered_with_a_warning(recon):
    with pytest.warns(UserWarning, match="filter_name or filter_par: its probe replaces the filter"):
        image = recon(STACK[:1], filter_name="butterworth", filter_par=[0.2, 2])
    np.testing.assert_array_equal(image, recon(STACK[:1]))


@pytest.mark.filterwarnings("ignore:DSM does not use filter_name")
def test_write_center(tomopy, monkeypatch, tmp_path):
    monkeypatch.setattr(tifffile, "imsave", tifffile.imwrite, raising=False)  # TomoPy 1.15 calls the old name.
    tomopy.write_center(CLEAN[:, None], ANGLES, str(tmp_path), (30, 35, 2), algorithm=dsm)
    trials = [tifffile.imread(path) for path in sorted(tmp_path.iterdir())]
    assert np.argmin([phantoms.error(image, phantoms.image(LOPSIDED, 64)) for image in trials]) == 1


@pytest.mark.parametrize("shape", [(1, 64, 32), (1, 32, 64), (1, 65, 65), (64, 64)])
def test_an_init_recon_of_the_wrong_shape_is_refused_and_not_written(recon, shape):
    memory = np.zeros(2 * 65 * 65, np.float32)
    with pytest.raises(ValueError, match="init_recon"):
        recon(STACK[:1], backend="native", ncore=1, init_recon=memory[: np.prod(shape)].reshape(shape))
    assert not memory.any()


def test_tomopy_takes_the_name_and_any_setting(tomopy):
    tomodsm.register_tomopy()
    data, theta = scans.LOGGED, np.radians(scans.DEGREES)
    mask = np.pad(np.ones((50, 50), bool), 7)
    for keywords in (
        {},
        {"refine": 2, "positive": False},
        {"options": {"width": 2}},
        {"options": tomodsm.PAPER},
        {"support": mask},
    ):
        by_name, by_function = (
            tomopy.recon(data, theta, 33.25, algorithm=each, **keywords) for each in ("dsm", tomodsm.dsm)
        )
        np.testing.assert_array_equal(by_name, by_function)
    with pytest.raises(TypeError, match="widht"):
        tomopy.recon(data, theta, algorithm="dsm", widht=2)


def test_a_tomopy_without_the_tables_is_refused(tomopy, monkeypatch):
    monkeypatch.delattr(sys.modules["tomopy.recon.algorithm"], "allowed_recon_kwargs")
    with pytest.raises(ImportError, match=r"algorithm=tomodsm\.dsm"):
        tomodsm.register_tomopy()


@pytest.mark.parametrize("nchunk", [1, 2])
def test_a_scripts_iterations_mean_refinement_and_its_other_keywords_get_one_warning(recon, nchunk):
    with pytest.warns(UserWarning, match="does not use reg_par or num_block") as heard:
        volume = recon(STACK[3:], num_iter=20, reg_par=[0.1, 0.1], num_block=4, ncore=2, nchunk=nchunk)
    assert len(heard) == 1
    np.testing.assert_allclose(volume, recon(STACK[3:], refine=20, ncore=1), atol=1e-4)
    np.testing.assert_array_equal(recon(STACK[3:], num_iter=20, refine=0), recon(STACK[3:], num_iter=1))


def test_slices_with_unlike_signal_get_one_filter(recon):
    """The filter is linear, so the difference of two slices is the slice of their difference."""
    grains = phantoms.sinogram([(1, disc(0.2, 0.1, 0.04))], ParallelBeam(ANGLES, center=32), 64)
    weak, strong, without = recon(STACK[0] + np.array([2, 40, 0])[:, None, None] * grains, outliers=False, nchunk=1)
    assert (strong - without).max() / (weak - without).max() == pytest.approx(20, rel=0.01)


def test_a_later_call_on_changed_data_is_planned_again(recon):
    stack = STACK[3:].copy()
    recon(stack, nchunk=1)
    stack[:] = CLEAN
    np.testing.assert_array_equal(recon(stack, nchunk=1), recon(stack.copy(), nchunk=1))


@pytest.mark.parametrize("center", [31.5, 32, 35.25])
def test_a_centre_that_is_left_out_is_the_datas(recon, center):
    data = phantoms.sinogram(LOPSIDED, ParallelBeam(ANGLES, center=center), 56, 64)
    expected = reconstruct(data, ParallelBeam(ANGLES, center=center), shape=64)
    assert phantoms.error(recon(np.stack([data] * 3), nchunk=1)[2], expected) < 0.025


def test_a_centre_among_others_is_used_as_given_as_write_center_needs(recon):
    data = phantoms.sinogram(LOPSIDED, ParallelBeam(ANGLES, center=35), 56, 64)
    trials = recon(np.stack([data] * 3), center=np.array([31.0, 32, 35]), nchunk=1, options=SHARP)
    for image, center in zip(trials, (31, 32, 35), strict=True):
        assert phantoms.error(image, reconstruct(data, ParallelBeam(ANGLES, center=center), settings=SHARP)) < 0.03


def test_progress_is_one_bar_for_all_chunks(recon, capsys):
    recon(STACK, progress=True, nchunk=2, ncore=2)
    shown = capsys.readouterr().err
    assert "5/5" in shown
    assert shown.count("\n") == 1


def test_degrees_are_refused(tomopy):
    with pytest.raises(ValueError, match="looks like degrees"):
        tomopy.recon(CLEAN[:, None], np.degrees(ANGLES), algorithm=dsm, ncore=1)
