"""A plate is a guess, and never erases what the data show."""

import numpy as np
import pytest
import rays
import tifffile
from common import counted, radii

from tomodsm import Settings, VectorBeam, backends, reconstruct
from tomodsm.engine import planning
from tomodsm.engine.plan import Plan
from tomodsm.operators import projector_for
from tomodsm.pipeline import Reading, Resources, Setup, reconstruct_file
from tomodsm.rows import InMemory

SHAPE, DETECTOR = (32, 44, 44), (40, 52)
CHIP = rays.ball(0.01, (0, 0, -6), (17, 16, 3))
BEAD, OTHER = rays.ball(0.03, (3, 2, 10), 3), rays.ball(0.03, (-6, 0, -9), 4)


def scanned(solid, degrees, photons=1e4):
    beam = VectorBeam.laminography(np.radians(np.arange(0, 360, 4)), np.radians(degrees))
    return counted(rays.line_integrals(solid, beam, *DETECTOR), photons), beam


def planned(data, beam):
    return planning.tuned(
        InMemory(data), Plan.draft(projector_for(beam, DETECTOR, SHAPE), Settings(refine=5), backends.native)
    )


@pytest.mark.parametrize(("solid", "degrees"), [([CHIP, BEAD], 12), ([CHIP, BEAD], 30), ([OTHER, BEAD], 7)])
def test_a_bead_outside_the_plate_keeps_its_mass(solid, degrees):
    near = rays.volume([rays.ball(1, BEAD[2:5], 4.5)], SHAPE) > 0
    volume = reconstruct(*scanned(solid, degrees), shape=SHAPE, refine=15)
    assert volume[near].sum() == pytest.approx(rays.volume([BEAD], SHAPE).sum(), rel=0.2)


def test_two_lumps_are_no_plate_and_a_noisy_chip_is_not_wide():
    assert planned(*scanned([OTHER, BEAD], 20)).found.plate is None
    assert not planned(*scanned([CHIP], 30, photons=300)).found.plate.is_wide


def wide_plate(beside=()):
    """Return its data, its beam, and its grains."""
    rng, beam = np.random.default_rng(1), VectorBeam.laminography(np.radians(np.arange(0, 360, 5)), np.radians(35))
    grains = [rays.ball(0.01, rng.uniform(-1, 1, 3) * (50, 50, 2), rng.uniform(1.5, 3)) for _ in range(60)]
    solid = [rays.box(0.01, (0, 0, 0), (500, 500, 5)), *grains, *beside]
    return counted(rays.line_integrals(solid, beam, 56, 56), 1e5), beam, grains


def contrast(volume, parts):
    truth, is_seen = rays.volume(parts, volume.shape), radii(volume.shape[1]) < 24
    held = truth.any(axis=(1, 2))
    found, right = volume[held][:, is_seen], truth[held][:, is_seen]
    return np.sum((found - np.median(found, axis=1, keepdims=True)) * right) / np.sum(right**2)


@pytest.mark.filterwarnings("ignore:the plate is wider")
@pytest.mark.parametrize("steps", [15, 60])
def test_a_wide_plate_keeps_its_grains_and_a_bead_above_it(steps):
    bead = rays.ball(0.02, (4, -3, 17), 3)
    data, beam, grains = wide_plate([bead])
    once, refined = (reconstruct(data, beam, shape=(56, 56, 56), refine=each) for each in (0, steps))
    assert contrast(refined, grains) > contrast(once, grains) > 0.5
    assert contrast(refined, [bead]) > contrast(once, [bead]) > 0.5


@pytest.mark.filterwarnings("ignore:the plate is wider")
def test_a_bead_that_the_survey_misses_is_kept_from_one_pass(monkeypatch):
    monkeypatch.setattr("tomodsm.survey.plate._Focus.of_strong_parts", ())
    bead = rays.ball(0.02, (4, -3, 22), 1.5)
    data, beam, _ = wide_plate([bead])
    once, refined = (reconstruct(data, beam, shape=(56, 56, 56), refine=each) for each in (0, 2))
    assert contrast(refined, [bead]) > 0.75 * contrast(once, [bead])
    assert np.abs(refined[:8]).mean() < 0.05 * np.abs(once[:8]).mean()


@pytest.mark.doubts
def test_a_plate_has_the_same_tiles_and_volume_with_any_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("tomodsm.operators.tiles._USUAL_SIDE", 40)
    np.save(scan := tmp_path / "plate.npy", wide_plate()[0].swapaxes(0, 1))
    reading, setup = Reading(logged=True, angles="0:360"), Setup(center=27.5, laminography=35)
    much, little = (
        reconstruct_file(scan, tmp_path / f"{size}.tif", reading=reading, setup=setup, settings=Settings(refine=2),
                         resources=Resources(memory=size))
        for size in ("8GB", "500MB")
    )  # fmt: skip
    assert much.notices == little.notices
    np.testing.assert_allclose(tifffile.imread(much.output), tifffile.imread(little.output), atol=1e-6)
