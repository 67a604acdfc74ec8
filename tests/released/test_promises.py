"""Programs written against a release keep working, and what it stored keeps opening."""

import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scans import read_volume
from snippets import check_snippet

from tomodsm.cli import app
from tomodsm.io.output.volumes import volume_for

HERE = Path(__file__).parent
FLAGS = ("--center", 15.5, "--quiet")
PHASE = "--delta-beta 50 --energy 20 --distance 20 --pixel-size 0.002"
RUNS = [  # The release, the output's suffix, and the other flags.
    *(("0344aa2", suffix, "") for suffix in (".tif", ".h5", ".zarr", "")),
    ("70c790f", ".tif", ""),
    ("70c790f", ".h5", f"--rings --tilt 1 {PHASE} --dtype uint16"),
    ("70c790f", ".zarr", "--refine 2"),
    ("70c790f", "", ""),
    ("70c790f", ".mrc", "--cone --source-origin 200 --origin-detector 200 --pixel-size 2"),
    ("3572c3b", ".tif", "--learn"),
    ("3572c3b", ".h5", "--laminography 20"),
    ("3572c3b", ".zarr", "--volumetric --refine 2"),
    ("d143e1d", ".tif", "--learn --measure"),
    ("d143e1d", ".h5", "--refine 2 --pixel-size 1 --dtype uint16"),
]
MANUAL = (HERE / "d143e1d.txt").read_text()
SNIPPETS = dict(re.findall(r"## (.*)\n\n```python\n((?s:.*?))```", MANUAL))


@pytest.mark.parametrize("name", SNIPPETS)
def test_an_example_of_the_last_manual_gives_its_image(name, request):
    check_snippet(name, SNIPPETS[name], request)


def test_the_last_manuals_commands_are_understood():
    lines = re.findall(r"^tomodsm (.*)", MANUAL, re.MULTILINE)
    assert len(lines) > 15
    for line in lines:
        command, _, _ = app.parse_args(shlex.split(line), exit_on_error=False, print_error=False)
        assert command.__name__ == line.split()[0]


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr("tomodsm.learning.training.STEPS", 30)


@pytest.fixture
def stored(tmp_path, monkeypatch, release):
    """A scan, and what a release made of it in each format: a finished run, and one that was stopped."""
    shutil.unpack_archive(HERE / f"{release}.zip", tmp_path)
    os.utime(tmp_path / "scan.h5", ns=(10**18, 10**18))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(("release", "suffix", "flags"), RUNS)
def test_a_finished_run_opens_is_recognised_and_may_be_replaced(command, stored, suffix, flags):
    output = stored / f"finished{suffix}"
    volume, before = volume_for(output, output), read_volume(output)
    assert (volume.record()["format_version"], volume.record()["shape"]) == (1, [10, 32, 32])
    np.testing.assert_array_equal(volume.read(9), before[9])
    assert "finished already" in command("recon", "scan.h5", "-o", output, *FLAGS, *flags.split(), "--resume")[1]
    np.testing.assert_array_equal(read_volume(output), before)
    assert command("recon", "scan.h5", "-o", output, *FLAGS, *flags.split(), "--overwrite")[0] == 0


@pytest.mark.parametrize(("release", "suffix", "flags"), RUNS)
def test_an_unfinished_run_is_finished_by_one_method(command, stored, suffix, flags):
    status, _, err = command("recon", "scan.h5", "-o", f"stopped{suffix}", *FLAGS, *flags.split(), "--resume")
    command("recon", "scan.h5", "-o", "fresh.tif", *FLAGS, *flags.split())
    assert (status, "another version of the method" in err) == (0, True)
    np.testing.assert_array_equal(read_volume(stored / f"stopped{suffix}"), read_volume(stored / "fresh.tif"))
    assert not (stored / f"stopped{suffix}.partial").exists()


@pytest.mark.parametrize("release", ["3572c3b", "d143e1d"])
def test_a_saved_model_gives_the_volume_that_it_gave(command, stored, release, monkeypatch):
    if release == "3572c3b":  # That release did not yet put small pores back.
        monkeypatch.setattr("tomodsm.learning.denoising.significant_part", lambda *_: 0)
    assert command("recon", "scan.h5", "-o", "again.tif", *FLAGS, "--model", "finished.tif.model.npz")[0] == 0
    before = read_volume(stored / "finished.tif")
    assert volume_for(stored / "again.tif", stored / "again.tif").record()["held_out"]["share"] == 1
    assert np.linalg.norm(read_volume(stored / "again.tif") - before) < 0.02 * np.linalg.norm(before)
