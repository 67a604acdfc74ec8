"""Learning at every entry point. Training is cut short, since these are not about its quality."""

import contextlib
import functools
import importlib.util
import io
import pickle
from concurrent.futures import CancelledError

import numpy as np
import pytest
import rays
import samples
from distributed import LocalCluster
from scans import exchange, read_volume

import tomodsm
from tomodsm import ConeBeam, FanBeam, Settings, reconstruct
from tomodsm.examples.phantoms import error
from tomodsm.learning import denoising, training
from tomodsm.learning.model import SHAPES, Model
from tomodsm.pipeline import Resources, Setup, load_sinograms, reconstruct_file
from tomodsm.watcher import Recorder, Watcher

ROWS, COLUMNS, CENTER = 44, 48, 23.5
ANGLES = np.radians(np.arange(0, 360, 3.75)).astype(np.float32).astype(float)
DISTANCES = {"source_origin": 200, "origin_detector": 200, "pixel_size": 2}
SETUPS = {"parallel": {}, "fan": DISTANCES, "cone": DISTANCES | {"cone": True}}
SOLID = np.vstack([samples.cylinder(0.4, 0.8), samples.LOPSIDED])
LEARN = Settings(learn=True)


@pytest.fixture(autouse=True)
def trainings(monkeypatch):
    """The list of the trainings so far."""
    done, trained = [], training.trained
    monkeypatch.setattr(training, "STEPS", 150)
    monkeypatch.setattr(training, "trained", lambda *arguments: done.append(1) or trained(*arguments))
    return done


@functools.cache
def paths_of(kind):
    if kind == "parallel":
        return samples.sinograms(SOLID, ANGLES, COLUMNS, ROWS) / 40
    if kind == "fan":
        flat = ConeBeam(ANGLES, **DISTANCES)
        return np.repeat(samples.through_cone(SOLID, flat, COLUMNS, 1, COLUMNS), ROWS, axis=0) / 40
    return samples.through_cone(SOLID, ConeBeam(ANGLES, **DISTANCES), COLUMNS, ROWS, COLUMNS) / 40


def saved(folder, kind="parallel", seed=0, photons=300):
    """Return a scan's file, its setup, its line integrals and its beam."""
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-paths_of(kind).swapaxes(0, 1))).astype(np.uint16)
    scan = exchange(
        folder / f"scan-{seed}.h5", {"theta": {"units": "rad"}}, theta=ANGLES, data_dark=None,
        data=counts, data_white=np.full((1, ROWS, COLUMNS), photons),
    )  # fmt: skip
    setup = Setup(**SETUPS[kind], center=CENTER, tilt=0)
    return scan, setup, *load_sinograms(scan, setup=setup)


def assert_same(volume, expected, share=1e-5):
    np.testing.assert_allclose(volume, expected, rtol=0, atol=share * np.abs(expected).max())


class Stops(Watcher):
    def __init__(self, label, after):
        super().__init__()
        self.label, self.left = label, after

    @contextlib.contextmanager
    def stage(self, label, *_, **__):
        def advance(amount):
            self.left -= amount * (label == self.label)
            if self.left < 0:
                self.cancelled.set()

        yield advance


@pytest.mark.parametrize("kind", SETUPS)
def test_the_command_in_thin_slabs_and_resumed_gives_the_same_better_volume(tmp_path, monkeypatch, trainings, kind):
    scan, setup, data, beam = saved(tmp_path, kind)
    expected = reconstruct(data, beam, learn=True, workers=1, progress=(heard := Recorder()))
    assert any("held-out views" in message for _, message in heard.heard)
    truth = reconstruct(paths_of(kind), beam, width=0.15)
    assert error(expected, truth) < 0.9 * error(reconstruct(data, beam), truth)

    monkeypatch.setattr("tomodsm.engine.plan._ONE_PASS_VOXELS", 0)
    monkeypatch.setattr("tomodsm.engine.plan._ONE_PASS_SLICES", 7)
    monkeypatch.setattr(denoising, "_SIDE", 20)
    command = functools.partial(reconstruct_file, scan, tmp_path / "out.h5", setup=setup, settings=LEARN)
    with pytest.raises(CancelledError):
        command(progress=Stops("reconstructing", 20))
    result = command(resume=True)
    assert len(trainings) == 2
    assert_same(read_volume(result.output), expected)
    assert result.held_out["error"] < result.held_out["error_without"]
    assert command(resume=True).held_out == result.held_out


def test_the_hosts_give_that_volume_and_tomopys_threads_share_one_training(tmp_path, tomopy, astra, trainings):
    *_, data, beam = saved(tmp_path)
    expected = reconstruct(data, beam, learn=True)
    options = {"learn": True, "backend": "native"}
    assert_same(tomopy.recon(data, ANGLES, CENTER, True, tomodsm.dsm, ncore=3, nchunk=9, **options), expected)
    assert len(trainings) == 2

    tomodsm.register_astra()
    rays = astra.data3d.create("-sino", astra.create_proj_geom("parallel3d", 1, 1, ROWS, COLUMNS, ANGLES), data)
    voxels = astra.data3d.create("-vol", astra.create_vol_geom(COLUMNS, COLUMNS, ROWS))
    config = astra.astra_dict("DSM") | {"option": options, "ProjectionDataId": rays, "ReconstructionDataId": voxels}
    astra.algorithm.run(astra.algorithm.create(config))
    assert error(astra.data3d.get(voxels)[:, ::-1], expected) < 0.01


def test_a_saved_model_serves_the_next_scan_at_another_dose_on_a_cluster(tmp_path, command, trainings):
    first, *_ = saved(tmp_path)
    status, out, _ = command("recon", first, "-o", tmp_path / "a.tif", "--center", CENTER, "--tilt", 0, "--learn")
    assert status == 0
    assert "held out  error" in out
    model = tmp_path / "a.tif.model.npz"
    assert str(model) in out

    scan, setup, data, beam = saved(tmp_path, seed=1, photons=150)
    run = functools.partial(reconstruct_file, scan, setup=setup, model=model)
    here = read_volume(run(tmp_path / "b.tif").output)
    truth = reconstruct(paths_of("parallel"), beam, width=0.15)
    assert error(here, truth) < 0.9 * error(reconstruct(data, beam), truth)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **options) as cluster:
        there = run(tmp_path / "c.tif", resources=Resources(scheduler=cluster.scheduler_address))
    assert_same(read_volume(there.output), here)
    assert len(trainings) == 1


def test_with_refinement_it_is_as_good_as_either(tmp_path):
    *_, data, _ = saved(tmp_path, photons=2000)
    few = np.s_[: len(ANGLES) // 2 : 2]
    truth = samples.volume(SOLID, COLUMNS, ROWS) / 40
    learnt, refined, both = (
        error(reconstruct(data[:, few], ANGLES[few], progress=Recorder(), **settings), truth)
        for settings in ({"learn": True}, {"refine": 15, "volumetric": True}, {"refine": 15, "learn": True})
    )
    assert both <= 1.01 * min(learnt, refined)


def test_a_model_that_loses_is_not_used(tmp_path, monkeypatch):
    *_, data, beam = saved(tmp_path)
    monkeypatch.setattr(training, "STEPS", 0)
    with pytest.warns(UserWarning, match="learning does not win, so the volume is that of one pass"):
        volume = reconstruct(data, beam, learn=True)
    assert_same(volume, reconstruct(data, beam, settings=tomodsm.tune(data, beam)))


def test_training_stops_when_it_is_cancelled(tmp_path):
    *_, data, beam = saved(tmp_path)
    with pytest.raises(CancelledError):
        reconstruct(data, beam, learn=True, progress=(watcher := Stops("learning", 3)))
    assert watcher.left > -3


@pytest.mark.parametrize(
    ("shape", "what"),
    [((5, 40, 48), "8 slices, got 5"), ((40, 48), "8 slices, got 1"), ((9, 12, 48), "16 views, got 12")],
)
def test_too_little_to_learn_from(shape, what):
    with pytest.raises(ValueError, match=f"learn needs at least {what}"):
        reconstruct(np.ones(shape), FanBeam(ANGLES[:: 96 // shape[-2]][: shape[-2]], **DISTANCES), learn=True)


def test_without_pytorch_the_error_says_how_to_get_it(tmp_path, monkeypatch, command):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: None if name == "torch" else find(name, *rest))
    status, _, errors = command("recon", saved(tmp_path)[0], "-o", tmp_path / "a.tif", "--learn")
    assert status == 1
    assert "pip install" in errors
    assert not (tmp_path / "a.tif.partial").exists()


def packed(**changes):
    Model(tuple(np.ones(shape, np.float32) for shape in SHAPES), 1.0).write(file := io.BytesIO())
    np.savez_compressed(out := io.BytesIO(), **dict(np.load(io.BytesIO(file.getvalue()))) | changes)
    return out.getvalue()


BAD_MODELS = {
    "newer": (packed(format_version=2), "format version 2"),
    "nan": (packed(weights_1=np.full(16, np.nan)), "damaged"),
    "shape": (packed(weights_1=np.ones(3)), "damaged"),
    "objects": (packed(weights_1=np.array([{}])), "not one of our models"),
    "pickle": (pickle.dumps({}), "not one of our models"),
    "cut": (packed()[:900], "not one of our models"),
    "huge": (packed(weights_1=np.zeros(2**20)), "holds over"),
}


@pytest.mark.parametrize("name", BAD_MODELS)
def test_a_bad_model_is_refused(tmp_path, name):
    content, message = BAD_MODELS[name]
    (path := tmp_path / "model.npz").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        Model.read(path)


@pytest.mark.parametrize(("kind", "refine"), [("helix", 0), ("laminography", 3)])
def test_any_trajectory_learns(kind, refine):
    turns = np.radians(np.arange(0, 360 * (3 if kind == "helix" else 1), 4))
    beam = getattr(tomodsm.VectorBeam, kind)(ConeBeam(turns, **DISTANCES), 16 if kind == "helix" else 0.5)
    solid = [rays.box(0.5, (0, 0, 0), (14, 14, 50 if kind == "helix" else 7)), *rays.grains(0, 40, (10, 10, 5))]
    data, truth = rays.line_integrals(solid, beam, 20 if kind == "helix" else 44, 48), rays.volume(solid, (24, 48, 48))
    data += np.random.default_rng(0).normal(0, 1.5, data.shape)
    learnt = reconstruct(data, beam, shape=truth.shape, learn=True, refine=refine, progress=(watcher := Recorder()))
    assert any("held-out" in message for _, message in watcher.heard)
    assert error(learnt, truth) < 0.9 * error(reconstruct(data, beam, shape=truth.shape), truth)
