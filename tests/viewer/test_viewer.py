import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scans import CENTER, exchange, read_volume

from tomodsm import Settings
from tomodsm.examples.phantoms import error
from tomodsm.flags import parsed
from tomodsm.io.frames import Frames
from tomodsm.pipeline import Reading, Resources, Setup, reconstruct_file
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.bench import Bench

HERE = Path(__file__).parent
PHASE = {"delta_beta": 50, "energy": 20, "distance": 20, "pixel_size": 0.002}
CONE = {"cone": True, "source_origin": 200, "origin_detector": 200, "pixel_size": 2}


def test_the_real_window(napari, tomopy, tmp_path):
    """Qt gets a process of its own, on a screen of its own."""
    if not (shutil.which("xvfb-run") and shutil.which("xdotool")) and not os.environ.get("CI"):
        pytest.skip("needs xvfb-run and xdotool")
    words = ["xvfb-run", "-a", "-s", "-screen 0 1500x950x24", sys.executable, "-m", "pytest", "-q", "-ra"]
    words += [HERE / "in_the_window.py", "--basetemp", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | {"QT_QPA_PLATFORM": "xcb"})
    skipped = [line for line in done.stdout.splitlines() if line.startswith("SKIPPED") and "TOMODSM_DATA" not in line]
    assert (done.returncode, skipped) == (0, []), done.stdout + done.stderr


def test_the_manifest_is_valid(napari):
    manifest = HERE.parents[1] / "tomodsm" / "viewer" / "napari.yaml"
    assert "valid!" in subprocess.check_output([sys.executable, "-m", "npe2", "validate", manifest], text=True)


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {}),
        ({"rings": True}, {"sharpness": 1.5}),
        ({"tilt": 1.5, "as_given": True}, {}),
        (PHASE, {}),
        (CONE, {}),
        ({"bin": 2}, {}),
        ({"pitch": 2}, {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the pitch")
def test_a_trial_is_the_slice_that_the_whole_job_makes(tmp_path, changes, settings):
    scan, setup, settings = (
        exchange(tmp_path / "scan.h5"),
        Setup(**{"center": CENTER, "tilt": 0} | changes),
        Settings(**settings),
    )
    opened = Setup(**{name: changes[name] for name in changes.keys() - {"rings", "tilt"}})
    bench = Bench(Acquisition.of(scan, Reading(), opened), Resources())
    whole = read_volume(reconstruct_file(scan, tmp_path / "out.tif", setup=setup, settings=settings).output)
    assert error(bench.one_pass(setup, settings, 4), whole[4 // setup.bin]) < 0.005


def test_a_slab_is_the_refined_volumes_and_a_new_centre_reads_nothing(tmp_path, monkeypatch):
    scan, setup, settings = (
        exchange(tmp_path / "scan.h5"),
        Setup(center=CENTER, tilt=0),
        Settings(refine=3, volumetric=True),
    )
    bench = Bench(Acquisition.of(scan, Reading(), setup), Resources())
    whole = read_volume(reconstruct_file(scan, tmp_path / "out.tif", setup=setup, settings=settings).output)
    np.testing.assert_allclose(bench.slab(setup, settings, 2)[0], whole, atol=1e-6)
    first = bench.one_pass(setup, settings, 2)
    monkeypatch.setattr(Frames, "read", None)
    assert error(bench.one_pass(Setup(center=CENTER + 2, tilt=0), Settings(sharpness=1), 2), first) > 0.1


def test_without_napari_or_a_screen_one_line_says_so(command, napari, tmp_path, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert "needs a screen" in command("view", scan := exchange(tmp_path / "scan.h5"))[2]
    monkeypatch.setitem(sys.modules, "napari", None)
    assert '".[viewer]"' in command("view", scan)[2]


def test_typed_flags_keep_a_windows_path():
    request = parsed(Path("scan.h5"), r'--flats D:\scans\#1\flats --darks "C:\My Scans\dark.tif"')
    assert (request.reading.flats, request.reading.darks) == (r"D:\scans\#1\flats", r"C:\My Scans\dark.tif")


@pytest.mark.parametrize("name", ["plain.tif", "plain.png", "plain.npy", "folder"])
def test_napari_opens_ordinary_images_without_asking(napari, tmp_path, name):
    from napari.components import ViewerModel
    from npe2 import PluginManager

    from tomodsm.viewer.reader import get_reader

    PluginManager.instance().discover()  # As napari's window does when it opens.
    assert "tomodsm" in PluginManager.instance()
    image, path = np.arange(48, dtype=np.uint8).reshape(6, 8), tmp_path / name
    if name == "folder":
        path.mkdir()
    save = np.save if name.endswith("npy") else lambda where, values: Image.fromarray(values).save(where)
    save(path / "a.tif" if name == "folder" else path, image)
    (layer,) = ViewerModel().open(path, plugin=None)
    np.testing.assert_array_equal(np.squeeze(layer.data), image)
    assert get_reader(str(path)) is None
