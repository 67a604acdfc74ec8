import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

from tomodsm import progress
from tomodsm.pipeline.executors import Executor, Task


def test_compiling_is_announced_only_when_it_happens(tmp_path):
    script = [sys.executable, "-c", "from tomodsm.core.probe import spectrum; spectrum(1, 5); spectrum(1, 6)"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = [subprocess.run(script, env=environment, capture_output=True, text=True).stderr for _ in range(2)]
    assert [each.count("compiling") for each in said] == [1, 0]


def test_a_slow_stage_shows_its_time_and_a_quick_one_nothing(capsys, monkeypatch):
    with progress.ProgressBars().stage("quick"):
        pass
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    with progress.ProgressBars().stage("slow"):
        time.sleep(0.3)
    assert capsys.readouterr().err.startswith("\rslow: 00:00")


def test_reading_and_writing_overlap_with_computing():
    all_three, written = threading.Barrier(3, timeout=30), []

    class Meeting(Task):
        """Its middle part cannot be computed unless the next is being read, and the last written."""

        def read(self, part):
            return part.start == 2 and all_three.wait()

        def compute(self, part, data, advance):
            return part.start == 1 and all_three.wait()

        def write(self, part, result):
            written.append(part.start)
            return part.start == 0 and all_three.wait()

    Executor(1, overlap=True)(Meeting(), [range(k, k + 1) for k in range(3)], 3, "meeting", "part")
    assert written == [0, 1, 2]


def test_an_upgrade_of_any_file_compiles_the_kernels_again(tmp_path):
    """The kernel's own file keeps its size and its time, as when pip replaces only the others."""
    shutil.copytree(Path(progress.__file__).parent, tmp_path / "tomodsm", ignore=shutil.ignore_patterns("__pycache__"))
    code = "from tomodsm.preparation import straightened; print(straightened([[[0, 0, 1, 0]]], shifts=[[0, .5]]).max())"

    def printed():
        return float(subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path))

    assert printed() == 0.5625
    cubic = tmp_path / "tomodsm/numerics/cubic.py"
    cubic.write_text(cubic.read_text().replace("np.float32(0.5)", "np.float32(0)"))
    assert printed() == 0.5
