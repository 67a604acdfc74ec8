"""What viewers and file managers need of an output, and outputs that cannot be written."""

import os
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scans
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

from tomodsm.learning.model import SHAPES, Model


@pytest.fixture
def scan(tmp_path):
    return scans.exchange(tmp_path / "scan.h5")


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_ome_zarr_reads_every_level(scan, tmp_path, command, dtype):
    words = (
        "recon",
        scan,
        "-o",
        tmp_path / "out.zarr",
        "--size",
        601,
        "--voxel-size",
        0.1,
        "--rows",
        "0:5",
        "--dtype",
        dtype,
    )
    assert command(*words)[0] == command(*words, "--overwrite")[0] == 0
    image = next(iter(Reader(parse_url(tmp_path / "out.zarr"))()))
    fine, half, quarter = (np.asarray(level, float) for level in image.data)
    assert (fine.shape, half.shape, quarter.shape) == ((5, 601, 601), (3, 301, 301), (2, 151, 151))
    means = fine[:4, :600, :600].reshape(2, 2, 300, 2, 300, 2).mean((1, 3, 5))
    np.testing.assert_allclose(half[:2, :300, :300], means, atol=1e-4 * fine.max())
    assert quarter[0].mean() == pytest.approx(fine[:4].mean(), rel=0.03)
    assert image.metadata["coordinateTransformations"][2][0]["scale"] == pytest.approx([4, 0.4, 0.4])


@pytest.mark.parametrize("name", ["out", "out.zarr"])
def test_what_a_file_manager_leaves_does_not_block_overwriting(scan, tmp_path, command, name):
    assert command("recon", scan, "-o", tmp_path / name)[0] == 0
    for litter in (".DS_Store", "Thumbs.db", "._slice_00000.tif"):
        (tmp_path / name / litter).write_bytes(b"")
    assert command("recon", scan, "-o", tmp_path / name, "--overwrite")[0] == 0
    (tmp_path / name / "notes.txt").write_bytes(b"")
    assert "notes.txt" in command("recon", scan, "-o", tmp_path / name, "--overwrite")[2]


def test_an_unwritable_output_is_named_as_it_was_given(scan, tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, said = command("recon", scan, "-o", "scan.h5/out.tif")
    assert (status, said.startswith("error: cannot write --output scan.h5/out.tif: ")) == (1, True)


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems' names are always Unicode.")
@pytest.mark.parametrize("suffix", [".tif", ".h5", ".mrc", ".zarr", ""])
def test_names_in_latin_1(scan, tmp_path, command, suffix):
    name = os.fsdecode(b"caf\xe9")
    scan = scan.rename(tmp_path / f"{name}.nxs")
    assert command("recon", scan, "-o", tmp_path / f"{name}{suffix}")[0] == 0
    if not suffix:
        assert (
            command("center", scan, "-o", tmp_path / "a.png")[0]
            == command("compare", scan, "-o", tmp_path / "b.png")[0]
            == 0
        )


@pytest.mark.parametrize("packed", [False, True])
def test_a_corrupt_model_gets_our_own_error(tmp_path, packed):
    path, rng = tmp_path / "a.model.npz", np.random.default_rng(0)
    with path.open("wb") as file:
        Model(tuple(np.ones(shape, np.float32) for shape in SHAPES), 1.0).write(file)
    if packed:
        np.savez_compressed(path, **dict(np.load(path)))
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    assert zipfile.is_zipfile(path)
    said = []
    for _ in range(150):
        spoilt = whole.copy()
        spoilt[rng.integers(-1500, 1500, 3)] = rng.integers(256, size=3)
        path.write_bytes(spoilt.tobytes())
        try:
            Model.read(path)
        except ValueError as error:
            said.append(str(error))
    assert len(said) > 100
    assert all(path.name in each for each in said)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads /proc")
@pytest.mark.parametrize("words", ["out.tif", "out.mrc --dtype uint16", "out.h5 --rings --tilt 1"])
def test_no_file_is_moved_or_removed_while_it_is_mapped(command, tmp_path, monkeypatch, words):
    """Windows refuses both."""
    mapped, name, *flags = [], *words.split()

    def watched(call):
        def checked(*arguments, **options):
            mapped.extend(
                line
                for line in Path("/proc/self/maps").read_text().splitlines()
                if f"{name}.partial" in line and Path(arguments[0]).name in line
            )
            return call(*arguments, **options)

        return checked

    for call in ("unlink", "replace", "rename"):
        monkeypatch.setattr(os, call, watched(getattr(os, call)))
    assert command("recon", scans.exchange(tmp_path / "scan.h5"), "-o", tmp_path / name, *flags)[0] == 0
    assert mapped == []
