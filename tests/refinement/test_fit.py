"""Refinement says when no still object explains the data, and only then."""

import re

import numpy as np
import pytest
from common import counted, half_turn

from tomodsm import ParallelBeam, reconstruct
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import disc
from tomodsm.watcher import Recorder

SIZE, COLUMNS, CENTER = 112, 124, 61.5


def paths_of(angles):
    paths = phantoms.sinogram(phantoms.grains(4), angles, SIZE, COLUMNS)
    return 1.5 * paths / paths.max()


def notices(data, angles, center=CENTER, **settings):
    beam, heard = ParallelBeam(angles, center=center), Recorder()
    reconstruct(np.stack([data] * 2), beam, refine=15, progress=heard, **settings)
    return [message for kind, message in heard.heard if kind == "notice"]


@pytest.mark.parametrize("angles", [half_turn(150), 2 * half_turn(201)], ids=["half turn", "full turn"])
@pytest.mark.parametrize("fault", ["centre", "moved", "metal", "stripes", "from view to view", "positive=False"])
def test_a_wrong_model_gets_one_notice_that_names_its_cause(fault, angles):
    paths = paths_of(angles)
    if fault == "moved":
        paths[len(paths) // 2 :] = np.roll(paths[len(paths) // 2 :], 3, axis=1)
    if fault == "metal":
        pins = [(0.9, disc(0.2, 0, 0.07)), (0.9, disc(-0.3, 0.1, 0.07))]
        paths = np.minimum(paths + phantoms.sinogram(pins, angles, SIZE, COLUMNS), 4)
    if fault == "stripes":
        paths += np.random.default_rng(0).normal(0, 0.04, COLUMNS)
    if fault == "from view to view":
        paths *= 1 + 0.1 * np.sin(np.arange(len(paths)) / 5)[:, None]
    if fault == "positive=False":
        paths = phantoms.sinogram([(0.02, disc(0, 0, 0.9)), (-0.05, disc(0.3, 0.1, 0.2))], angles, SIZE, COLUMNS)
    positive = True if fault == "positive=False" else "auto"
    (message,) = notices(counted(paths, 2e4), angles, CENTER + 2 * (fault == "centre"), positive=positive)
    assert fault in message.partition("the likeliest cause")[2]
    assert re.search(r"slices 0 to 1 missed the data by [\d.]+ times", message)


@pytest.mark.parametrize(
    "angles", [half_turn(150), half_turn(20), half_turn(150)[:90]], ids=["dense", "few", "limited"]
)
@pytest.mark.parametrize("photons", [30, 2e4, 1e12])
def test_a_right_one_gets_none(angles, photons):
    assert notices(counted(paths_of(angles), photons), angles) == []


@pytest.mark.parametrize("angles", [half_turn(150), half_turn(30)], ids=len)
@pytest.mark.parametrize(("level", "radius"), [(-0.3, 0.15), (-1, 0.06)])
def test_a_pore_that_reads_below_zero_keeps_its_level(angles, level, radius):
    scene = [(1, disc(0, 0, 0.8)), (level - 1, disc(0.3, 0.1, radius))]
    data = counted(phantoms.sinogram(scene, angles, SIZE) / 80, 2e4)
    with pytest.warns(UserWarning, match="a region of slice 0 reads below zero"):
        image = 80 * reconstruct(data, angles, refine=15)
    assert image[phantoms.image(scene, SIZE) < 0.99 * level].mean() == pytest.approx(level, rel=0.2)
