"""One plan for every entry point: what it surveys, what it fits into memory, and what it says."""

import collections
import contextlib
import re
import subprocess
import sys
from concurrent.futures import CancelledError

import numpy as np
import pytest
import rays
from ole import zeiss
from scans import exchange

import tomodsm
from tomodsm import ConeBeam, ParallelBeam, Settings, VectorBeam, backends, reconstruct, tune
from tomodsm.engine import planning
from tomodsm.engine.needs import memory_for
from tomodsm.engine.plan import Plan
from tomodsm.operators import projector_for
from tomodsm.survey.surveyor import Surveyor
from tomodsm.watcher import Recorder

ROWS, COLUMNS, TURN = 40, 48, np.radians(np.arange(0, 360, 4))
SOLID = [rays.ball(0.02, (1, 0, 0), (18, 16, 60)), rays.ball(0.02, (-6, 3, 2), 4)]
CONE = ConeBeam(TURN, source_origin=150, origin_detector=150, pixel_size=2)
SHORT_CONE = ConeBeam(TURN[:55], source_origin=150, origin_detector=150, pixel_size=2)


def scanned(beam):
    vectors = beam if isinstance(beam, VectorBeam) else VectorBeam.helix(beam, 0)
    data = rays.line_integrals(SOLID, vectors, ROWS, COLUMNS)
    return data + np.random.default_rng(0).normal(0, 0.02, data.shape).astype(np.float32)


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr("tomodsm.learning.training.STEPS", 10)


@pytest.mark.parametrize("changes", [{}, {"refine": 1, "volumetric": True}, {"refine": 1, "support": "hull"}], ids=str)
@pytest.mark.parametrize("beam", [ParallelBeam(TURN), CONE, SHORT_CONE], ids=["parallel", "cone", "short cone"])
def test_a_row_is_surveyed_at_most_once_for_the_plan_and_once_for_its_slab(beam, changes, monkeypatch):
    monkeypatch.setattr("tomodsm.operators.planar._ALL_AT_ONCE", ROWS)
    counts, stage, together, run = collections.Counter(), ["plan"], Surveyor.together, planning.run

    def counted(self, rows):
        counts.update((stage[0], sinogram.tobytes()) for sinogram, _ in rows)
        return together(self, rows)

    monkeypatch.setattr(Surveyor, "together", counted)
    monkeypatch.setattr(planning, "run", lambda *given: stage.insert(0, "slab") or run(*given))
    reconstruct(scanned(beam), beam, **changes)
    assert sum(name == "slab" for name, _ in counts) == ROWS
    assert max(counts.values()) == 1


def test_a_plate_that_cannot_fit_is_refused():
    beam = VectorBeam.laminography(np.radians(np.arange(360)), np.radians(30))
    draft = Plan.draft(projector_for(beam, (64, 64)), Settings(refine=15), backends.native)

    class Nothing(planning.ThisMachine):
        def fits(self, plan):
            return False

        def threads_for(self, plan):
            raise MemoryError

    with pytest.raises(MemoryError):
        planning.fitted(draft, Nothing(1))


def test_threads_do_not_change_a_volume_when_memory_is_tight(monkeypatch):
    data, options = scanned(ParallelBeam(TURN)), {"refine": 3, "volumetric": True}
    draft = Plan.draft(projector_for(ParallelBeam(TURN), (ROWS, COLUMNS)), Settings(**options), backends.native)
    machine = planning.ThisMachine(1)
    room = machine.result_bytes(draft) + machine.work_bytes(draft) - 0.3 * memory_for(draft).shared
    monkeypatch.setattr("tomodsm.numerics.machine.memory", lambda: room)
    one, many = (reconstruct(data, TURN, workers=count, progress=(heard := Recorder()), **options) for count in (1, 8))
    np.testing.assert_array_equal(one, many)
    assert "to fit the memory" in heard.heard[0][1]


def test_tomopy_refuses_what_cannot_fit(tomopy, monkeypatch):
    monkeypatch.setattr("tomodsm.numerics.machine.memory", lambda: 5e5)
    with pytest.raises(MemoryError, match="a volume of shape"):
        tomopy.recon(scanned(ParallelBeam(TURN)), TURN, 23.5, True, tomodsm.dsm, ncore=1, refine=1, volumetric=True)


@pytest.mark.parametrize("when", ["making examples", "checking on held-out views"])
def test_cancelling_is_heard_in_each_stage_of_learning(when):
    class Impatient(Recorder):
        @contextlib.contextmanager
        def stage(self, label, *_, **__):
            if label == when:
                self.cancelled.set()
            yield lambda _: None
            assert label != when, "the stage ran to its end"

    with pytest.raises(CancelledError):
        reconstruct(scanned(ParallelBeam(TURN)), TURN, learn=True, progress=Impatient())


def test_learning_warns_of_what_it_does_not_heed_unless_that_was_tuned():
    data = scanned(ParallelBeam(TURN))

    def warned(**changes):
        reconstruct(data, TURN, learn=True, progress=(watcher := Recorder()), **changes)
        return [message.split()[0] for _, message in watcher.heard if "no effect" in message]

    assert warned(width=3, alpha=4, volumetric=True) == ["width", "alpha", "volumetric"]
    assert warned(settings=tune(data, TURN, learn=True)) == warned(width=3, refine=1) == []


PEAK = """
import sys
from tomodsm.cli import main
status = main(sys.argv[1:])
print(status, [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The peak is read from /proc.")
@pytest.mark.parametrize(
    "flags",
    ["", "--volumetric --refine 1 --rows 99:102", "--cone --source-origin 4000 --origin-detector 0 --rows 9:12"],
)
def test_the_commands_peak_memory_stays_within_the_least_budget_that_it_takes(tmp_path, flags):
    """The volume and the scan, as floats, would take 440 MB beside Python's own 400."""
    views, rows, columns = 120, 224, 640
    shadow = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, columns) ** 2, 0))
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-shadow), (views, 8, columns)).astype(np.uint16)
    scan = exchange(
        tmp_path / "scan.h5", data=np.tile(counts, (1, rows // 8, 1)), theta=np.arange(views) * 3.0, data_dark=None,
        data_white=np.full((1, rows, columns), 5000, np.uint16),
    )  # fmt: skip
    assert_keeps_to_its_least_budget(scan, "--center", "319.5", "--tilt", "0", *flags.split())


@pytest.mark.skipif(sys.platform != "linux", reason="The peak is read from /proc.")
@pytest.mark.parametrize("suffix", [".txrm", ".edf"])
def test_a_scan_that_is_larger_than_the_budget_streams(tmp_path, suffix):
    """The file has 630 MB."""
    shadow = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 512) ** 2, 0))
    frame = np.random.default_rng(0).poisson(5000 * np.exp(-shadow), (512, 512)).astype(np.float32)
    scan = tmp_path / f"scan{suffix}"
    if suffix == ".txrm":
        images = dict.fromkeys((f"ImageData{at // 100 + 1}__Image{at + 1}" for at in range(600)), frame.tobytes())
        zeiss(scan, frame[None], [0], ImageInfo__NoOfImages=600, ImageInfo__ImagesTaken=600, **images)
    else:
        header = b"{\nByteOrder = LowByteFirst ;\nDataType = Float ;\nDim_1 = 512 ;\nDim_2 = 512 ;\nSize = 1048576 ;\n"
        with scan.open("wb") as file:
            file.writelines([header.ljust(510) + b"}\n" + frame.tobytes()] * 600)
    flags = "--angles", "0:180", "--center", "255.5", "--tilt", "0", "--size", "32", "--rows", "0:512:16"
    assert assert_keeps_to_its_least_budget(scan, *flags) < scan.stat().st_size
    scan.unlink()


def assert_keeps_to_its_least_budget(scan, *flags):
    words = ["recon", scan, "-o", scan.with_name("out.h5"), "--overwrite", *flags]
    megabytes = 430
    while True:
        command = [sys.executable, "-c", PEAK, *words, "--memory", f"{megabytes}MB"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        if not (asked := re.search(r"budget of (\d+)MB", done.stderr)):
            break
        assert int(asked[1]) > megabytes
        megabytes = int(asked[1])
    status, kilobytes = map(int, done.stdout.split()[-2:])
    assert status == 0, done.stderr
    assert kilobytes * 1024 < megabytes * 1e6 < 750e6
    return megabytes * 1e6
