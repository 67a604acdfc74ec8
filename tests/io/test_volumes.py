import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from tomodsm.io.output.volumes import volume_for

IMAGEJ = Path(os.environ.get("IMAGEJ_JAR", "/usr/share/java/ij.jar"))
OPEN = """
public class Open {
    public static void main(String[] arguments) throws Exception {
        java.io.File path = new java.io.File(arguments[0]);
        ij.io.FileInfo[] pages = new ij.io.TiffDecoder(path.getParent() + "/", path.getName()).getTiffInfo();
        ij.ImagePlus image = new ij.ImagePlus("", new ij.plugin.FileInfoVirtualStack(pages[0], false));
        ij.measure.Calibration scale = new ij.io.FileOpener(first(pages[0])).openImage().getCalibration();
        ij.ImageStack stack = image.getStack();
        System.out.println(stack.getSize() + " " + stack.getProcessor(stack.getSize()).getf(1, 0) + " "
            + scale.pixelWidth + " " + scale.pixelDepth + " " + scale.getUnit());
    }

    static ij.io.FileInfo first(ij.io.FileInfo stack) {
        ij.io.FileInfo page = (ij.io.FileInfo) stack.clone();
        page.nImages = 1;
        return page;
    }
}
"""


@pytest.fixture(params=[[3, 20, 30], [300, 2048, 2048]], ids=["small", "past 4 GB"])
def written(request, tmp_path):
    """A sparse file whose last slice is 7 everywhere."""
    path = tmp_path / "out.tif"
    record = {"shape": request.param, "voxel_size": [0.5, 0.25, 0.25], "unit": "mm", "input": "images=99\nunit=m"}
    volume = volume_for(path, path)
    volume.create(record)
    volume.write(request.param[0] - 1, np.full((1, *request.param[1:]), 7, np.float32))
    yield path, record
    path.unlink()


def test_tifffile_finds_the_volume_and_its_record(written):
    path, record = written
    with tifffile.TiffFile(path) as file:
        assert not file.is_bigtiff
        assert file.shaped_metadata[0]["tomodsm"] == record
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.5, "mm")
    assert (tifffile.memmap(path, mode="r")[-1] == 7).all()
    assert (volume_for(path, path).read(record["shape"][0] - 1) == 7).all()


@pytest.mark.skipif(not (IMAGEJ.exists() and shutil.which("javac")), reason="needs a JDK, and IMAGEJ_JAR or libij-java")
def test_imagej_opens_it_with_its_voxel(written, tmp_path):
    path, record = written
    (tmp_path / "Open.java").write_text(OPEN)
    words = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, tmp_path / "Open.java", path]
    assert subprocess.check_output(words, text=True).split() == [str(record["shape"][0]), "7.0", "0.25", "0.5", "mm"]


def test_zarr_writes_chunks_of_zeros_and_leaves_its_configuration_alone(tmp_path, monkeypatch):
    volume = volume_for(tmp_path / "out.zarr", tmp_path / "out.zarr")
    volume.create(record := {"shape": [2, 4, 4], "voxel_size": [1, 1, 1], "unit": "pixel"})
    monkeypatch.setattr(type(zarr.config), "set", None)  # It is global, and other threads are writing.
    volume.write(0, np.zeros((2, 4, 4), np.float32))
    assert volume.missing(record) == []
