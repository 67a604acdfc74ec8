import numpy as np
import pytest
from common import LOPSIDED, SHARP, degrees, displacement, grey_level, half_turn

from tomodsm import PAPER, FanBeam, ParallelBeam, reconstruct, register_astra
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import box

ANGLES, TURN = half_turn(180), degrees(0, 360, 1)
TRUTH, DATA = phantoms.image(LOPSIDED, 128), phantoms.sinogram(LOPSIDED, ANGLES, 128)


@pytest.fixture
def run(astra, peers):
    register_astra()

    def reconstruct_in_astra(data, beam, half=64.0, options=None, volume=None, projector=None):
        volume = volume or astra.create_vol_geom(128, 128, -half, half, -half, half)
        projector = projector or ("line_fanflat" if "fan" in beam["type"] else "linear")
        return peers.run_astra("DSM", data, beam, volume, SHARP.as_options() | (options or {}), projector=projector)

    return reconstruct_in_astra


def assert_right(image, truth=TRUTH):
    assert phantoms.error(image, truth) < 0.07
    assert grey_level(image, truth) == pytest.approx(1, abs=0.01)
    assert displacement(image, truth) < 0.1


def test_a_plain_script_uses_its_own_projector(astra, monkeypatch):
    register_astra()
    register_astra()
    beam, volume = astra.create_proj_geom("parallel", 1, 128, ANGLES), astra.create_vol_geom(128, 128)
    config = astra.astra_dict("DSM")
    config["ProjectorId"] = astra.create_projector("strip", beam, volume)
    config["ProjectionDataId"] = astra.data2d.create("-sino", beam, DATA)
    config["ReconstructionDataId"] = astra.data2d.create("-vol", volume, 7)
    monkeypatch.delattr(astra, "create_projector")
    astra.algorithm.run(astra.algorithm.create(config))
    assert_right(astra.data2d.get(config["ReconstructionDataId"]))
    np.testing.assert_array_equal(astra.data2d.get(config["ProjectionDataId"]), DATA)


@pytest.mark.parametrize(("pitch", "columns"), [(0.2, 128), (2, 256), (1, 96)])
@pytest.mark.parametrize("projector", ["linear", "line"])
def test_pitch_and_voxel_size_are_honoured(astra, run, pitch, columns, projector):
    data = phantoms.sinogram(LOPSIDED, ParallelBeam(ANGLES, pixel_size=pitch), columns)
    assert_right(
        run(data, astra.create_proj_geom("parallel", pitch, columns, ANGLES), pitch * columns / 2, projector=projector)
    )


@pytest.mark.parametrize("options", [{}, {"backend": "native"}, {"refine": 3}], ids=str)
def test_a_window_off_the_axis_shows_that_part(astra, run, options):
    window = astra.create_vol_geom(50, 70, -50, 20, -10, 40)
    assert_right(
        run(DATA, astra.create_proj_geom("parallel", 1, 128, ANGLES), options=options, volume=window),
        TRUTH[24:74, 14:84],
    )


def test_parallel_vec_with_a_shifted_mirrored_or_jittering_detector(astra, run):
    beam = astra.geom_postalignment(astra.create_proj_geom("parallel", 1, 128, ANGLES), 2.3)
    data = phantoms.sinogram(LOPSIDED, ParallelBeam(ANGLES, center=61.2), 128)
    assert_right(run(data, beam))
    beam["Vectors"][:, 4:] *= -1
    assert_right(run(data[:, ::-1], beam))
    shifts = np.random.default_rng(0).uniform(-3, 3, len(ANGLES))
    beam = astra.geom_postalignment(astra.create_proj_geom("parallel", 1, 128, ANGLES), shifts[:, None])
    views = [
        phantoms.sinogram(LOPSIDED, ParallelBeam([a], center=63.5 - s), 128)
        for a, s in zip(ANGLES, shifts, strict=True)
    ]
    assert_right(run(np.vstack(views), beam))


@pytest.mark.parametrize(
    ("angles", "columns", "shift"), [(TURN, 140, 0), (degrees(0, 225, 0.5), 140, -3.4), (TURN, 90, 30.2)]
)
def test_fan_beam(astra, run, angles, columns, shift):
    ours = FanBeam(angles, source_origin=50, origin_detector=100, pixel_size=0.6, center=(columns - 1) / 2 - shift)
    data, beam = (
        phantoms.sinogram(LOPSIDED, ours, 128, columns),
        astra.create_proj_geom("fanflat", 0.6, columns, angles, 50, 100),
    )
    assert_right(run(data, astra.geom_postalignment(beam, shift) if shift else beam, 12.8))
    mirrored = astra.geom_postalignment(beam, shift)
    mirrored["Vectors"][:, 4:] *= -1
    assert_right(run(data[:, ::-1], mirrored, 12.8))


def test_our_fan_beam_is_astras(astra):
    beam = astra.create_proj_geom("fanflat", 2, 140, TURN[::30], 200, 200)
    theirs = astra.create_sino(TRUTH, astra.create_projector("strip_fanflat", beam, astra.create_vol_geom(128)))[1]
    ours = FanBeam(TURN[::30], source_origin=200, origin_detector=200, pixel_size=2)
    assert phantoms.error(theirs, phantoms.sinogram(LOPSIDED, ours, 128, 140)) < 0.01


def test_a_trajectory_that_is_not_a_circle_is_refused(astra, run):
    beam = astra.geom_2vec(astra.create_proj_geom("fanflat", 1, 128, ANGLES, 300, 100))
    beam["Vectors"][:, 0] *= 1.2
    with pytest.raises(Exception, match="trajectory must be a circle"):
        run(DATA, beam)


@pytest.mark.parametrize(
    ("options", "message"), [({"gama": 0.4}, "did you mean 'gamma'"), ({"width": -1}, "width must be")]
)
def test_a_bad_option_is_an_error(astra, run, options, message):
    with pytest.raises(Exception, match=message):
        run(DATA, astra.create_proj_geom("parallel", 1, 128, ANGLES), options=options)


def test_bad_data_are_an_error(astra, run):
    with pytest.raises(Exception, match="non-finite"):
        run(DATA * np.nan, astra.create_proj_geom("parallel", 1, 128, ANGLES))


@pytest.mark.parametrize(
    "options", [{"settings": PAPER}, {"support": TRUTH > 0, "outliers": False}], ids=["object", "mask"]
)
def test_settings_survive_astras_conversions(astra, peers, options):
    register_astra()
    beam = astra.create_proj_geom("parallel", 1, 128, ANGLES)
    image = peers.run_astra("DSM", DATA, beam, astra.create_vol_geom(128), options | {"backend": "native"})
    assert phantoms.error(image, reconstruct(DATA, ANGLES, **options)) < 1e-4


def test_through_tomopy_astra(astra, tomopy):
    register_astra()
    options = {"method": "DSM", "proj_type": "linear", "extra_options": {"sharpness": 0.5}}
    for image in tomopy.recon(
        np.stack([DATA] * 4, 1), ANGLES, center=64, algorithm=tomopy.astra, options=options, ncore=2
    ):
        assert_right(image)


@pytest.fixture
def script(astra):
    """Run a script that has no projector, as those for ASTRA's CUDA algorithms have none."""
    register_astra()

    def run_script(data=DATA, beam=None, **options):
        config = astra.astra_dict("DSM")
        beam = beam or astra.create_proj_geom("parallel", 1, 128, ANGLES)
        config["ProjectionDataId"] = astra.data2d.create("-sino", beam, data)
        config["ReconstructionDataId"] = astra.data2d.create("-vol", astra.create_vol_geom(128), 7)
        config["option"] = options
        astra.algorithm.run(astra.algorithm.create(config))
        return astra.data2d.get(config["ReconstructionDataId"])

    return run_script


def test_a_script_needs_no_projector(astra, script):
    assert_right(script())
    fan = FanBeam(TURN, source_origin=300, origin_detector=300, pixel_size=2)
    data, beam = phantoms.sinogram(LOPSIDED, fan, 128, 140), astra.create_proj_geom("fanflat", 2, 140, TURN, 300, 300)
    assert_right(script(data, beam))


@pytest.mark.parametrize(
    "option",
    [
        {"FilterType": "hann"},
        {"GPUindex": 0},
        {"GPUindex": [0, 1]},
        {"PixelSuperSampling": 2},
        {"Relaxation": 0.5},
        {"ProjectionOrder": "random"},
    ],
    ids=str,
)
def test_an_option_with_nothing_to_do_is_answered(script, option):
    with pytest.warns(UserWarning, match=next(iter(option))):
        np.testing.assert_array_equal(script(backend="native", **option), script(backend="native"))


def test_constraints_and_a_mask_are_honoured(astra, script):
    plain, mask = script(), np.tri(128)
    np.testing.assert_array_equal(script(MinConstraint=0.25, MaxConstraint=1.25), plain.clip(0.25, 1.25))
    masked = script(ReconstructionMaskId=astra.data2d.create("-vol", astra.create_vol_geom(128), mask))
    np.testing.assert_array_equal(masked, np.where(mask, plain, 7))  # As SIRT leaves the rest as it was.


@pytest.mark.parametrize("refine", [0, 15])
@pytest.mark.parametrize("hidden", [np.s_[40:70], np.s_[:, 50:53], np.s_[:, :5], np.s_[::7, 20:40]], ids=str)
def test_masked_rays_count_for_nothing(astra, script, hidden, refine):
    mask, spoilt = np.ones_like(DATA), DATA.copy()
    mask[hidden], spoilt[hidden] = 0, np.nan
    mask_id = astra.data2d.create("-sino", astra.create_proj_geom("parallel", 1, 128, ANGLES), mask)
    image = script(spoilt, SinogramMaskId=mask_id, refine=refine)
    np.testing.assert_array_equal(image, script(DATA + 99 * (1 - mask), SinogramMaskId=mask_id, refine=refine))
    assert phantoms.error(image, phantoms.image(LOPSIDED, 128)) < (0.08 if refine else 0.2)


@pytest.mark.parametrize(
    ("scene", "angles"),
    [
        (phantoms.four_shapes(0.3, 0.2), ANGLES),
        (phantoms.four_shapes(0.3, 0.2), ANGLES[::6]),
        ([*LOPSIDED, (1, box(0.8, 0.8, 0.12, 0.12))], ANGLES),
        (phantoms.HEAD, ANGLES[::9]),
        (LOPSIDED, ANGLES[: 2 * len(ANGLES) // 3]),
    ],
    ids=["square", "sparse square", "one corner", "sparse", "limited"],
)
def test_a_script_for_sirt_is_no_worse_for_our_name(astra, scene, angles):
    register_astra()
    beam, volume = astra.create_proj_geom("parallel", 1, 96, angles), astra.create_vol_geom(96, 96)
    projector, truth = astra.create_projector("linear", beam, volume), phantoms.image(scene, 96)
    data = phantoms.noisy(phantoms.sinogram(scene, angles, 96), "gaussian", 0.01)
    ours, sirt = (
        astra.create_reconstruction(name, projector, data, iterations=150, use_minc="yes")[1]
        for name in ("DSM", "SIRT")
    )
    assert phantoms.error(ours, truth) < phantoms.error(sirt, truth)


def test_an_error_that_tomopys_gpu_list_would_drop_is_logged(script, caplog):
    with pytest.raises(Exception, match="gama"):
        script(GPUindex=0, gama=0.4)
    assert "leaves this slice and the rest of its chunk blank: unknown setting 'gama'" in caplog.text


def test_astras_own_helper_and_its_limits(astra):
    register_astra()
    beam, volume = astra.create_proj_geom("parallel", 1, 128, ANGLES), astra.create_vol_geom(128, 128)
    projector = astra.create_projector("linear", beam, volume)
    assert_right(astra.create_reconstruction("DSM", projector, DATA)[1])
    image = astra.create_reconstruction("DSM", projector, DATA, use_minc="yes", minc=0.2, use_maxc="yes", maxc=1.1)[1]
    assert (image.min(), image.max()) == (pytest.approx(0.2), pytest.approx(1.1))


def test_iterations_mean_refinement_unless_refine_is_given(astra):
    register_astra()
    beam, volume = astra.create_proj_geom("parallel", 1, 128, ANGLES), astra.create_vol_geom(128, 128)
    operator = astra.OpTomo(astra.create_projector("linear", beam, volume))
    np.testing.assert_array_equal(
        operator.reconstruct("DSM", DATA, 20), operator.reconstruct("DSM", DATA, extraOptions={"refine": 20})
    )
    np.testing.assert_array_equal(
        operator.reconstruct("DSM", DATA, 20, extraOptions={"refine": 0}), operator.reconstruct("DSM", DATA)
    )
