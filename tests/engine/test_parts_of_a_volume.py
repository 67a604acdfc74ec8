"""Tiles of a plate, and a few slices of a cone, are solved for while the rest stays as one pass made it."""

from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np
import pytest
import rays
import scans
import tifffile
from common import StopsAfter, radii

from tomodsm import ConeBeam, Settings, VectorBeam, backends
from tomodsm.engine import planning
from tomodsm.engine.learnt import learn
from tomodsm.engine.needs import memory_for
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run
from tomodsm.operators import projector_for
from tomodsm.operators.vector_pass import VectorPass
from tomodsm.pipeline import Reading, Setup, reconstruct_file
from tomodsm.pipeline.budget import JobAllowance
from tomodsm.pipeline.pieces import Tiles
from tomodsm.rows import InMemory
from tomodsm.watcher import Recorder, watching

TURN, RNG = np.radians(np.arange(0, 360, 5)), np.random.default_rng(0)
GRAINS = [rays.ball(0.02, RNG.uniform(-1, 1, 3) * (26, 26, 1), RNG.uniform(1.5, 3)) for _ in range(40)]
PLATE, TILTED = [rays.ball(0.02, (0, 0, 0), (44, 42, 5)), *GRAINS], VectorBeam.laminography(TURN, np.radians(40))


def scanned(solid, beam, rows, columns):
    data = rays.line_integrals(solid, beam, rows, columns)
    return data + np.random.default_rng(0).normal(0, 0.01, data.shape).astype(np.float32)


def made(plan, data, wanted=None):
    wanted = wanted or range(plan.projector.lattice.count)
    report = run(plan, InMemory(data), wanted, out := np.empty((len(wanted), *plan.projector.lattice.grid.shape), "f4"))
    assert not report.events
    return out


def planned(data, beam, shape, **settings):
    projector = projector_for(beam, data.shape[::2], shape)
    return planning.tuned(InMemory(data), Plan.draft(projector, Settings(**settings), backends.native))


@pytest.fixture
def small_tiles(monkeypatch):
    """No plan fits unless it has tiles."""
    monkeypatch.setattr(planning, "LEAST_SIDE", 16)
    for allowance in (planning.ThisMachine, JobAllowance):
        monkeypatch.setattr(allowance, "fits", lambda _, plan: plan.tile_side < 60)


def test_tiles_agree_with_the_whole_plate():
    data, shape = scanned(PLATE, TILTED, 72, 96), (14, 96, 96)
    plan, truth = planned(data, TILTED, shape, refine=8), rays.volume(PLATE, shape)
    whole, tiled = made(plan, data), made(replace(plan, tile_side=50), data)
    assert 0 < np.linalg.norm(tiled - whole) < 0.1 * np.linalg.norm(whole - truth)
    assert np.abs(tiled - whole)[:, 44:52].max() < 0.05 * truth.max()


def test_tiles_share_one_pass(monkeypatch):
    data = scanned(PLATE, TILTED, 72, 96)
    plan, passes, write = replace(planned(data, TILTED, (14, 96, 96), refine=1), tile_side=50), [], VectorPass.write
    monkeypatch.setattr(VectorPass, "write", lambda self, *rest: passes.append(self.tile) or write(self, *rest))
    made(plan, data)
    assert len(plan.tiles) == 4
    assert passes == [None]


def test_a_plate_of_four_times_the_area_fits_the_same_memory(monkeypatch):
    monkeypatch.setattr(VectorPass, "_solved_slices", range(60))  # As if the plate had been found.
    beam = VectorBeam.laminography(np.radians(np.arange(360)), np.radians(30))

    class Little(planning.ThisMachine):
        def fits(self, plan):
            return sum(memory_for(plan)) < 1e9  # As a job needs, whose shared pass is on disk.

    for side in (512, 1024):
        plan = Plan.draft(projector_for(beam, (side, side), (60, side, side)), Settings(refine=15), backends.native)
        assert Little(1).fits(planning.fitted(plan, Little(1)))


def test_a_job_in_tiles_resumes(tmp_path, small_tiles, monkeypatch):
    np.save(path := tmp_path / "plate.npy", scanned(PLATE, TILTED, 72, 96).swapaxes(0, 1))
    options = {
        "reading": Reading(logged=True, angles="0:360"),
        "setup": Setup(center=47.5, laminography=40, rows="20:50:3"),
        "settings": Settings(refine=2),
    }
    result = reconstruct_file(path, tmp_path / "whole.tif", measure=True, **options)
    assert "4 tiles" in " ".join(result.notices)
    assert result.quality.noise > 0
    with pytest.raises(CancelledError):
        reconstruct_file(path, tmp_path / "broken.tif", progress=StopsAfter(2.5, "refining tiles"), **options)
    parts, compute = [], Tiles.compute
    monkeypatch.setattr(Tiles, "compute", lambda self, part, *rest: parts.append(part) or compute(self, part, *rest))
    reconstruct_file(path, tmp_path / "broken.tif", resume=True, **options)
    assert parts == [range(2, 3), range(3, 4)]
    np.testing.assert_array_equal(volume := scans.read_volume(result.output), tifffile.imread(tmp_path / "broken.tif"))
    assert volume[5, radii(volume.shape[1]) < 30].mean() == pytest.approx(0.022, rel=0.25)


@pytest.mark.parametrize("refine", [0, 2])
def test_a_plate_is_learnt_from_its_middle_tile(small_tiles, monkeypatch, refine):
    monkeypatch.setattr("tomodsm.learning.training.STEPS", 40)
    data, shape = scanned(PLATE, TILTED, 72, 96), (14, 96, 96)
    draft = Plan.draft(projector_for(TILTED, (72, 96), shape), Settings(learn=True, refine=refine), backends.native)
    with watching(Recorder()):
        plan = planning.make_plan(InMemory(data), draft, planning.ThisMachine(2))
        whole = learn(replace(plan, tile_side=np.inf), InMemory(data), plan.learnt.model)
    assert plan.tile_side < 60
    assert plan.learnt.model.noise == pytest.approx(whole.model.noise, rel=0.1)
    assert plan.learnt.figures.error_without == pytest.approx(whole.figures.error_without, rel=0.3)


@pytest.mark.parametrize("wanted", [range(30, 34), range(50, 56, 2)], ids=["level with the source", "far from it"])
def test_a_few_slices_of_a_cone_are_refined_on_their_own(monkeypatch, wanted):
    monkeypatch.setattr("tomodsm.engine.plan._COSTLY", 0)
    beam = ConeBeam(np.radians(np.arange(0, 360, 3)), source_origin=90, origin_detector=90, pixel_size=2)
    solid = [
        rays.ball(0.02, (1, 0, 0), (22, 20, 60)),
        *(rays.ball(0.02, RNG.uniform(-1, 1, 3) * (11, 11, 28), 3) for _ in range(30)),
    ]
    data, shape = scanned(solid, VectorBeam.helix(beam, 0), 80, 56), (64, 56, 56)
    whole = planned(data, beam, shape, refine=15)
    part = replace(whole, only=wanted)
    assert len(part.free_slices(wanted)) <= 21 < len(whole.free_slices(wanted)) / 3
    right, truth = made(whole, data, wanted), rays.volume(solid, shape)[wanted]
    assert np.linalg.norm(made(part, data, wanted) - right) < 0.3 * np.linalg.norm(right - truth)
