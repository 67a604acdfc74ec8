"""What a learnt volume is worth. These train in full, so there are few of them."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import samples
from common import counted, half_turn, radii
from scipy.ndimage import gaussian_filter

from tomodsm import reconstruct
from tomodsm.engine.learnt import learn
from tomodsm.engine.planning import tuned
from tomodsm.engine.slabs import run
from tomodsm.examples.phantoms import error, noisy
from tomodsm.learning import denoising, training
from tomodsm.learning.examples import slabs_to_learn_from
from tomodsm.learning.model import Learnt
from tomodsm.reconstruction import _drafted
from tomodsm.rows import InMemory
from tomodsm.settings import Settings

SIZE, SLICES, ANGLES = 64, 160, half_turn(96)
VOXEL = 2 / SIZE
HEIGHT = 26.5  # Of the rare features, in slices from the middle.
RARE = {
    "faint inclusion": samples.part(0.12, (0.4, 0.3, HEIGHT * VOXEL), 4 * VOXEL),
    "crack": samples.part(-0.6, (-0.35, 0.3, HEIGHT * VOXEL), (0.6 * VOXEL, 0.25, 5 * VOXEL)),
    "thin wall": samples.part(0.5, (0, -0.4, HEIGHT * VOXEL), (0.3, 0.6 * VOXEL, 5 * VOXEL)),
}
KEPT = {"faint inclusion": 0.64, "crack": 0.516, "thin wall": 0.445}  # The shares that refinement kept in 0.4.0.
INSIDE = radii(SIZE) < 0.84 * SIZE / 2


@functools.cache
def rod():
    """Return the sinograms of a porous rod with the rare features, the same noise without them, and the truth."""
    rng = np.random.default_rng(5)
    places = rng.uniform([-0.55, -0.55, -2.5], [0.55, 0.55, 2.5], (420, 3))
    pores = [samples.part(-0.7, at, rng.uniform(0.05, 0.11)) for at in places if abs(at[2] / VOXEL - HEIGHT) > 9]
    plain = np.array([samples.cylinder(1), *pores])
    whole = np.vstack([plain, *RARE.values()])
    clean, without = (samples.sinograms(each, ANGLES, SIZE, SLICES) for each in (whole, plain))
    data = noisy(clean, "photons", 1000)
    return data, data - clean + without, samples.volume(whole, SIZE, SLICES)


def planned(data, **settings):
    stack, draft = _drafted(data, ANGLES, None, None, Settings(learn=True, **settings), "native")
    return tuned(InMemory(stack), draft)


def test_a_learnt_volume_is_better_keeps_what_it_never_saw_and_leans_with_sharpness():
    data, without, truth = rod()
    plan = planned(data)
    learnt = learn(replace(plan, threads=2), InMemory(data))

    def made(data, **settings):
        plan = planned(data, **settings)
        out = np.empty_like(truth)
        run(replace(plan, learnt=learnt), InMemory(data), range(SLICES), out)
        return out

    volume = made(data)
    assert learnt.figures.error < learnt.figures.error_without
    assert error(volume[:, INSIDE], truth[:, INSIDE]) < 0.7 * error(
        reconstruct(data, ANGLES)[:, INSIDE], truth[:, INSIDE]
    )
    assert volume[:, INSIDE].mean() == pytest.approx(truth[:, INSIDE].mean(), rel=0.01)

    ours, kept = volume - made(without), {}
    for name, part in RARE.items():
        feature = samples.volume(part[None], SIZE, SLICES)
        assert not any(feature[slab].any() for slab in slabs_to_learn_from(plan.one_pass, plan.found.sample))
        kept[name] = np.vdot(ours, feature) / np.vdot(feature, feature)
    assert kept["faint inclusion"] >= KEPT["faint inclusion"]
    assert kept["crack"] >= KEPT["crack"]

    volumes = made(data, sharpness=-1), volume, made(data, sharpness=1)
    smooth, usual, sharp = (np.diff(each, axis=2)[:, INSIDE[:, 1:]].std() for each in volumes)
    assert smooth < 0.97 * usual < 0.94 * sharp
    assert kept["thin wall"] >= KEPT["thin wall"]


def test_the_blocks_pattern_goes_and_texture_and_edges_stay():
    rows, columns = np.indices((41, 60))
    texture = np.cos(2 * np.pi * rows / 10).astype(np.float32)
    image = texture + 0.03 * (-1.0) ** rows + 0.03 * (-1.0) ** (rows + columns)
    denoising.remove_grain(image, noise=1.0)
    np.testing.assert_allclose(image, texture, atol=0.002)

    edge = np.where(columns < 30, 0, 50).astype(np.float32)
    image = edge.copy()
    denoising.remove_grain(image, noise=1.0)
    np.testing.assert_allclose(image, edge, atol=0.101)


@pytest.mark.filterwarnings("ignore:learning does not win")
def test_pure_noise_gives_no_structure(monkeypatch):
    monkeypatch.setattr(training, "STEPS", 400)
    data = np.random.default_rng(0).normal(size=(24, len(ANGLES), SIZE)).astype(np.float32)
    sharp = reconstruct(data, ANGLES, gamma=0.5, width=0.15, alpha=8)
    blurred = gaussian_filter(sharp, (0, 2, 2))[:, INSIDE]

    # The user may get one pass here, since there is nothing to win. So the network's own result is checked too.
    plan, denoised = planned(data), np.empty_like(sharp)
    model = learn(replace(plan, threads=2), InMemory(data)).model
    run(replace(plan, learnt=Learnt(model)), InMemory(data), range(len(data)), denoised)
    for volume in (reconstruct(data, ANGLES, learn=True), denoised):
        assert volume[:, INSIDE].std() < blurred.std()
        assert np.abs(volume[:, INSIDE]).max() < np.abs(blurred).max()


def test_small_pores_keep_what_one_pass_keeps_of_them(monkeypatch):
    monkeypatch.setattr(training, "STEPS", 500)
    rng, angles = np.random.default_rng(1), half_turn(140)
    places = rng.uniform([-0.55, -0.55, -0.2], [0.55, 0.55, 0.2], (40, 3))
    body = np.array([samples.cylinder(1), *(samples.part(-0.7, at, 0.08) for at in places[:15])])
    pores = np.array([samples.part(-1, at, 0.7 * VOXEL) for at in places[15:]])
    added = samples.sinograms(pores, angles, SIZE, 24, oversample=4) / 40
    data = counted(samples.sinograms(body, angles, SIZE, 24) / 40 + added, 3000)
    plan = tuned(InMemory(data), _drafted(data, angles, None, None, Settings(learn=True), "native")[1])
    truth, kept = samples.volume(pores, SIZE, 24, 6) / 40, []
    for learnt in (None, learn(replace(plan, threads=2), InMemory(data))):
        volumes = np.empty((2, *truth.shape), np.float32)
        for each, out in zip((data, data - added), volumes, strict=True):
            run(replace(plan, learnt=learnt), InMemory(each), range(24), out)
        kept.append(np.vdot(volumes[0] - volumes[1], truth) / np.vdot(truth, truth))
    assert learnt.figures.share == 1
    assert kept[1] >= kept[0] > 0.2
