"""A plate is a guess, and never erases what the data show."""

import numpy as np
import pytest
import rays
from common import counted

from tomodsm import Settings, VectorBeam, backends, reconstruct
from tomodsm.engine import planning
from tomodsm.engine.plan import Plan
from tomodsm.operators import projector_for
from tomodsm.rows import InMemory
from tomodsm.watcher import Recorder, watching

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


def test_only_a_lack_of_memory_confines_refinement_to_the_plate(monkeypatch):
    data, beam = scanned([CHIP], 30)
    plan, machine = planned(data, beam), planning.ThisMachine(1)
    room = machine.result_bytes(plan) + machine.work_bytes(plan) - 1
    monkeypatch.setattr("tomodsm.numerics.machine.memory", lambda: room)
    with watching(Recorder()) as watcher:
        volume = reconstruct(data, beam, shape=SHAPE, refine=5)
    assert "refinement keeps to the plate" in watcher.heard[0][1]
    assert volume.sum() == pytest.approx(rays.volume([CHIP], SHAPE).sum(), rel=0.05)
