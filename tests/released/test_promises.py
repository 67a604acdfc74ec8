"""Programs written against a release keep working, and what it stored keeps opening."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from scans import read_volume
from surface import surface

from tomodsm.io.volumes import volume_for

HERE = Path(__file__).parent
FLAGS = ("--center", 15.5, "--quiet")
FORMATS = [".tif", ".h5", ".zarr", ""]


@pytest.mark.parametrize("path", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def test_names_signatures_and_flags_are_kept(path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    released, now = json.loads(path.read_text()), surface()
    for command, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][command])
    for name, before in released["names"].items():
        after = now["names"][name]
        assert all(each in after for each in before), name
        positional = [each for each in before if "POSITIONAL" in each[1]]
        assert after[: len(positional)] == positional, name
        assert all(each[2] != "required" for each in after if each not in before), name


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A scan, and what commit 0344aa2 made of it in each format: a finished run, and one stopped after 8 slices."""
    shutil.unpack_archive(HERE / "0344aa2.zip", tmp_path)
    os.utime(tmp_path / "scan.h5", ns=(10**18, 10**18))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_finished_run_opens_is_recognised_and_may_be_replaced(command, stored, suffix):
    output = stored / f"finished{suffix}"
    volume, before = volume_for(output, output), read_volume(output)
    assert (volume.record()["format_version"], volume.record()["shape"]) == (1, [10, 32, 32])
    np.testing.assert_array_equal(volume.read(9), before[9])
    assert "finished already" in command("recon", "scan.h5", "-o", output, *FLAGS, "--resume")[1]
    np.testing.assert_array_equal(read_volume(output), before)
    assert command("recon", "scan.h5", "-o", output, *FLAGS, "--overwrite")[0] == 0


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_unfinished_run_is_finished_by_one_method(command, stored, suffix):
    status, _, err = command("recon", "scan.h5", "-o", f"stopped{suffix}", *FLAGS, "--resume")
    command("recon", "scan.h5", "-o", "fresh.tif", *FLAGS)
    assert (status, "another version of the method" in err) == (0, True)
    np.testing.assert_array_equal(read_volume(stored / f"stopped{suffix}"), read_volume(stored / "fresh.tif"))
    assert not (stored / f"stopped{suffix}.partial").exists()
